"""Problems as users pose them: the plug-in against each case's script, and against the expert."""

import math
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd

from ..cases import Case, Setup
from ..errors import UsageError
from ..expert import peers
from ..methods.script import script
from ..reports.report import Report, log_scale, new_figure, tick_doublings, write_csv
from ..running import registry
from ..running.clock import on_steps
from ..running.fresh import cold_and_warm
from ..running.references import ReferenceFailed, reference
from ..running.run import PARTS, Run, relative_error, warm_up

SPEED_UPS = ["over_script", "over_expert", "cold_over_script", "cold_over_expert"]
_SHARES = [f"{part}_%" for part in (*PARTS, "set_up")]
_COUNTS = ["sub_iterations", "residuals", "jacobians", "linear_iterations"]
_GRACE = 60.0  # seconds to start a process, make the mesh and compile


def everyday(size: str, report: Report, cases: list[str] | None = None, race: bool = False) -> None:
    """everyday.csv has every column, and is written after each case."""
    sets, rows, all_peers = registry.collect("cases", "EVERYDAY"), [], []
    for name in registry.chosen(cases, sets):
        try:
            row, raced = measure(name, size, race)
        except NotImplementedError as reason:
            report.text(left_out := f"{name} is left out, as its script cannot run: {reason}.")
            print(left_out, flush=True)
            continue
        rows.append({"case": name, "set": sets[name], **row})
        all_peers += [{"case": name, **peer} for peer in raced]
        said = f"{row['over_script']:.2f} times the script, {row['over_expert']:.2f} the expert"
        print(f"{name}: {row['failure'] or said}", flush=True)
        write_csv(pd.DataFrame(rows), report.file("everyday.csv"))

    if not rows:
        raise UsageError("No case is left. Choose others with --cases.")
    table = pd.DataFrame(rows)
    overall = means(table).iloc[0]
    report.lead(
        f"The speed-up of dolfinx_aa is {overall.over_script:.2f} over each case's script and "
        f"{overall.over_expert:.2f} over tuned Newton, in geometric mean."
    )
    seconds = ["script_s", "expert_s", "warm_s", "cold_s"]
    errors = ["difference", "error", "script_error", "expert_error", "equal_error"]
    views = {
        "speed-ups": ("Speed-ups", ["set", "unknowns", *seconds, *SPEED_UPS, "failure"]),
        "answers": ("Answers", ["script_steps", "steps", *errors, "expert"]),
        "work": (
            "Where the time of dolfinx_aa went",
            [*_SHARES, "script_iterations", *_COUNTS, "operator"],
        ),
    }
    for name, (caption, columns) in views.items():
        report.table(name, table.reindex(columns=["case", *columns]), caption, markdown=True)
    report.table("means", means(table), "Geometric means", markdown=True)
    report.text(
        f"A failure counts as a speed-up of {peers.FAILURE}. A first run has an empty kernel "
        "cache. The difference is from the script's answer, and the error from tight Newton on "
        "the same steps. The expert is stock Newton, tuned for the case."
    )
    report.figure("everyday", _figure(table))
    report.table("peers", pd.DataFrame(all_peers), "Every run of the expert", prints=False)


def means(table: pd.DataFrame) -> pd.DataFrame:
    """Over all cases, and over the check set."""
    groups = {"all": table, "check": table[table.set == "check"]}
    return pd.DataFrame(
        {
            "set": name,
            "cases": len(group),
            **{column: geometric_mean(group[column]) for column in SPEED_UPS},
            "slower_than_script": int((group.over_script < 1).sum()),
            "slower_than_expert": int((group.over_expert < 1).sum()),
            "failures": int((group.failure != "").sum()),
        }
        for name, group in groups.items()
        if len(group)
    )


def measure(name: str, size: str, race: bool) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """One row of the table, and the rows of the expert's runs."""
    builder = registry.find("cases", name)
    case = builder(Setup(size))
    warm_up(case, script, steps=0)
    stock = peers.best_run(case, script)
    if not stock.rows:
        raise NotImplementedError(stock.note.removeprefix("not applicable: "))
    if not stock.converged:
        raise RuntimeError(f"The script of {name} fails in step {len(stock.rows)}: {stock.note}")
    # A reused Jacobian changes the counts, so the expert is given the script's steps.
    replayed = on_steps(case, stock.times)
    exact = reference(replayed, builder).values
    script_error = relative_error(case, stock.final, exact)
    allowed = max(peers.ACCEPTABLE_ERROR, peers.EQUAL_ERROR * script_error)
    patience = 2 * stock.total("cpu_seconds") + 1
    expert, raced = peers.quickest_expert(
        replayed, exact, (name, size), race=race, allowed=allowed, patience=patience
    )

    cold, warm = cold_and_warm(name, size, stock.seconds / peers.FAILURE + _GRACE)
    error = _error(case, builder, warm, stock)
    failure = "" if warm.converged else f"failed: {warm.note}"
    if warm.converged and not error <= max(peers.WRONG_ANSWER, allowed):
        failure = "wrong answer"
    if expert and not failure:
        expert = peers.loosened(replayed, expert, exact, error)
    expert_s, expert_error, choice = stock.seconds, script_error, "the script"
    if expert and expert.run.seconds < stock.seconds:
        expert_s, expert_error, choice = expert.run.seconds, expert.error, str(expert.tuning)
    ratios = [theirs / run.seconds for run in (warm, cold) for theirs in (stock.seconds, expert_s)]
    shares = [100 * warm.total(part) / warm.seconds for part in PARTS]
    difference = relative_error(case, warm.final, stock.final) if warm.converged else math.nan
    return {
        "unknowns": case.unknowns,
        "script_s": stock.seconds,
        "expert_s": expert_s,
        "warm_s": warm.seconds,
        "cold_s": cold.seconds,
        **dict(zip(SPEED_UPS, [peers.FAILURE] * 4 if failure else ratios, strict=True)),
        "failure": failure,
        "difference": difference,
        "error": error,
        "script_error": script_error,
        "expert_error": expert_error,
        "equal_error": peers.is_equal_error(error, expert_error),
        "expert": choice,
        "script_steps": len(stock.times),
        "steps": len(warm.times),
        "script_iterations": stock.total("sub_iterations"),
        **{count: warm.total(count) for count in _COUNTS},
        **dict(zip(_SHARES, np.round([*shares, 100 - sum(shares)]), strict=True)),
        "operator": warm.note,
    }, raced


def _error(case: Case, builder: Any, run: Run, stock: Run) -> float:
    """Against tight Newton on the run's own steps or, if Newton cannot take those, the script's."""
    if not run.converged:
        return math.nan
    try:
        exact = reference(on_steps(case, run.times), builder)
    except ReferenceFailed:
        exact = reference(on_steps(case, stock.times), builder)
    return relative_error(case, run.final, exact.values)


def _figure(table: pd.DataFrame) -> Any:
    """Bars from 1, so that a loss points the other way."""
    table = table.sort_values("over_script")
    figure, (axes,) = new_figure(width=8, height=1.6 + 0.3 * len(table))
    places = np.arange(len(table))
    for shift, peer in ((0.2, "script"), (-0.2, "expert")):
        ratios = table[f"over_{peer}"]
        label = f"over the {peer} (geometric mean {geometric_mean(ratios):.1f})"
        bars = axes.barh(places + shift, ratios - 1, 0.4, left=1, label=label)
        texts = [
            "failed" if failure else f"{ratio:.{2 if ratio < 1 else 1}f}"
            for ratio, failure in zip(ratios, table.failure, strict=True)
        ]
        axes.bar_label(bars, texts, fontsize=7, padding=2)
    axes.set_yticks(places, table.case.where(table.set != "check", table.case + " *"))
    shown = table[SPEED_UPS[:2]].to_numpy()
    axes.set(xlim=(0.6 * min(shown.min(), 1), 1.5 * max(shown.max(), 1)))
    axes.set(ylim=(-0.7, len(table) - 0.3), xlabel="speed-up, with kernels cached (* check set)")
    log_scale(axes.xaxis)
    tick_doublings(axes.xaxis)
    axes.axvline(1, color="black", linewidth=1)
    axes.grid(False, axis="y")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


STUDIES = {"everyday": everyday}
