"""scaling.csv, and the page with its plots."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from . import provenance, speed_up
from .headings import heading
from .report import Report, legend, log_scale, new_figure, write_csv

_PARTS = ["residual", "operator", "acceleration", "communication"]
_COLUMNS = ["method", "ranks", "seconds", "efficiency", "converged", "oversubscribed", "unknowns"]
_COLUMNS += ["sub_iterations", "linear_iterations", *_PARTS, "solution_norm", "note"]
_COLUMNS += ["speed_up", "dt", "steps", "script_seconds", "commit", "processor", "waited_seconds"]
_SHOWN = ["method", "ranks", "speed_up", "seconds", "efficiency", "sub_iterations"]
_SHOWN += ["linear_iterations", "unknowns", "dt", "steps", "script_seconds", "note"]
_OTHER_ANSWER, _OTHER_WORK = 1e-4, 1.25
_BUSY_SHARE = 0.2  # of a run's time, without a processor
_TIME_SLICE = 0.005  # seconds; an idle machine may take as much from a run


def write_report(runs: list[dict[str, Any]], out: Path, label: str | None) -> None:
    """Efficiency is against the smallest rank count at which each method converged."""
    weak = bool(runs[0].get("weak"))
    table = pd.DataFrame(runs).reindex(columns=_COLUMNS).sort_values(["method", "ranks"])
    good = table[table.converged]
    cost = good.seconds * good.ranks / good.unknowns  # core-seconds an unknown, weak or strong
    table["efficiency"] = cost.groupby(good.method).transform("first") / cost
    if stalled := lack_of_growth(runs) if weak else None:
        table["efficiency"] = np.nan
    groups = list(table.groupby("ranks"))
    table["speed_up"] = pd.concat([speed_up.over_newton(rows) for _, rows in groups])

    title = label or f"{'Weak' if weak else 'Strong'} scaling: {runs[0]['case']}"
    origins = dict.fromkeys(provenance.describe(run) for run in runs if run["converged"])
    report = Report(out, title, origin=" ".join(origins))
    for ranks, rows in groups:
        report.lead(f"On {_ranks(ranks)}, {speed_up.sentence(rows)}")
    write_csv(table, report.file("scaling.csv"))
    report.file("scaling.png")
    shown = table[_SHOWN].dropna(axis="columns", how="all")
    shown["note"] = table.note.where(table.converged, "failed: " + table.note.astype(str))
    report.table(None, shown, "Measured")
    remarks = [_busy_machine(good), stalled, _time_step(runs[0], good) if weak else None]
    remarks += _cautions(good, weak)
    if len(origins) > 1:
        remarks.append("These runs differ in commit, versions or processor: see the foot.")
    for remark in filter(None, remarks):
        report.text(remark, prints=True)
    report.text(
        "auto is dolfinx_aa. Seconds are for building solvers and solving, on the slowest rank. "
        "Efficiency compares core-seconds for each unknown with the method's run on the fewest "
        "ranks. Newton's sub-iterations are its own iterations."
    )
    if not good.empty:
        report.figure("scaling", plot(table[table.converged]))


def lack_of_growth(runs: list[dict[str, Any]]) -> str | None:
    """What is wrong, if the unknowns of a weak study do not grow with the ranks."""
    sizes = sorted({(run["ranks"], run["unknowns"]) for run in runs if run["converged"]})
    for (few, small), (many, large) in zip(sizes, sizes[1:], strict=False):
        if many > few and large <= small:
            return (
                f"This is not weak scaling: the problem has {small} unknowns on {_ranks(few)} and "
                f"{large} on {many}. Start from a finer mesh, and check that the size reaches it."
            )
    return None


def _ranks(count: Any) -> str:
    return f"{count} rank{'s' * (count != 1)}"


def _busy_machine(good: pd.DataFrame) -> str | None:
    """A warning about the runs that waited for a processor. Older records cannot tell."""
    waited = good.waited_seconds
    has_waited = (waited > _BUSY_SHARE * good.seconds) & (waited > _TIME_SLICE)
    busy = good[has_waited & good.oversubscribed.ne(True)]  # those have their own caution
    if busy.empty:
        return None
    shares = [
        f"{run.waited_seconds / run.seconds:.0%} for {run.method} on {_ranks(run.ranks)}"
        for run in busy.itertuples()
    ]
    return (
        "Warning: the machine was busy, or the solves waited for something else, such as a disk. "
        f"The share of the time without a processor was {', '.join(shares)}. These times and "
        "their speed-ups are not reliable: run the study again on an idle machine."
    )


def _time_step(run: dict[str, Any], good: pd.DataFrame) -> str | None:
    if (good.dt == 0).all():  # a steady problem
        return None
    if (power := run.get("dt_power")) and good.dt.nunique() > 1:
        return f"Δt is scaled with the cell size h, as h to the power {power:g}."
    return (
        "This study did not scale Δt. If Δt stays while h shrinks, each step gets harder, and the "
        "efficiency measures that as well as MPI."
    )


def _cautions(good: pd.DataFrame, weak: bool) -> list[str]:
    found = []
    if good.oversubscribed.eq(True).any():
        found.append("Runs marked by crosses had more ranks than cores: their times mean little.")
    for method, rows in good.groupby("method"):
        low, high = rows.sub_iterations.min(), rows.sub_iterations.max()
        if high > _OTHER_WORK * low:
            found.append(
                f"{method} took from {low:.0f} to {high:.0f} iterations, so its efficiency "
                "reflects a change of work as well as MPI."
            )
    if not weak and good.unknowns.nunique() > 1:
        found.append("The number of unknowns changes with the ranks: this is not strong scaling.")
    for unknowns, norms in good.groupby("unknowns").solution_norm:
        if (gap := norms.max() - norms.min()) > _OTHER_ANSWER * norms.max():
            found.append(
                f"The runs with {unknowns:.0f} unknowns end at different answers: their norms "
                f"differ by {gap / norms.max():.1e} of the largest."
            )
    return found


def plot(good: pd.DataFrame) -> Figure:
    """Time, efficiency and iterations against ranks, and where the time went."""
    figure, (*curves, split) = new_figure(2, 2, width=5.5)
    for axes, column in zip(curves, ("seconds", "efficiency", "sub_iterations"), strict=True):
        for method, rows in good.groupby("method"):
            crowded = rows[rows.oversubscribed.eq(True)]
            axes.plot(rows.ranks, rows[column], "o-", label=method)
            axes.plot(crowded.ranks, crowded[column], "kx", markersize=12)
        log_scale(axes.xaxis)
        axes.minorticks_off()
        axes.set(xlabel="ranks", ylabel=heading(column), xticks=sorted(set(good.ranks)))
        legend(axes)
    log_scale(curves[0].yaxis)
    for axes in curves[1:]:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    parts = good[_PARTS].astype(float).fillna(0)
    parts["other"] = (good.seconds - parts.sum(axis="columns")).clip(lower=0)
    names, left = good.method + " × " + good.ranks.astype(str), np.zeros(len(good))
    for part, seconds in parts.items():
        split.barh(names, seconds, left=left, label=heading(str(part)))
        left += seconds.to_numpy()
    split.set_xlabel("seconds")
    split.invert_yaxis()
    legend(split)
    return figure
