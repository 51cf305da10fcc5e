"""The default solver against the expert, at equal error."""

import tempfile
from dataclasses import replace
from statistics import geometric_mean
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from dolfinx import fem

from ..cases import Case, Setup
from ..expert import peers
from ..methods import LU
from ..methods.newton import NATIVE, newton
from ..methods.plugin import auto
from ..reports.report import Report, log_scale, new_figure, tick_doublings, write_csv
from ..running import processes, registry
from ..running.references import cached, reference
from ..running.run import march, relative_error

SET_3D = [
    "p-laplacian-1e-4",
    "p-laplacian-1e-3",
    "diffusion-1e-4",
    "diffusion-1e-2",
    "allen-cahn",
    "diffusion-p2",
    "neo-hookean",
    "brusselator",
    "diffusion-hexahedra",
]
HARD_SET: dict[str, tuple[str, dict[str, Any]]] = {
    "cahn-hilliard": ("cahn-hilliard", {}),
    "airfoil, dt 0.005": ("airfoil", {"dt": 0.005}),
    "airfoil, dt 0.15": ("airfoil", {"dt": 0.15, "steps": 4}),
    "heat": ("heat", {}),
    "diffusion-stiff": ("diffusion-stiff", {}),
    "diffusion-steady": ("diffusion-steady", {}),
    "diffusion-1000": ("diffusion-1000", {}),
}
PLAN = {name: (name, dict[str, Any]()) for name in SET_3D} | HARD_SET


def speed(size: str, report: Report, cases: list[str] | None = None, race: bool = False) -> None:
    """The two sets. `study levers` and `study costs` say where the speed comes from."""
    rows, all_peers = [], []
    for label in registry.chosen(cases, PLAN):
        case, name = prepared(label, size), PLAN[label][0]
        row, raced = measure(case, registry.find("cases", name), (label, size), race)
        compiling = first_compilation(name) if label in SET_3D and size == "full" else np.nan
        kind = "3D" if label in SET_3D else "hard"
        rows.append({"set": kind, "case": label, **row, "compile_s": compiling})
        all_peers += [{"case": label, **peer} for peer in raced]
        print(f"{label}: {row['speed_up']:.1f} times {row['peer']}", flush=True)
        write_csv(pd.DataFrame(rows), report.file("speed.csv"))

    table = pd.DataFrame(rows)
    means = [
        f"{kind} set {geometric_mean(group.speed_up):.1f}" for kind, group in table.groupby("set")
    ]
    report.lead(f"Speed-up over tuned Newton, in geometric mean: {', '.join(means)}.")
    report.table("speed", table, "Against the expert, which is tuned Newton", markdown=True)
    report.text(
        "An estimated LU time is that of one iteration, times a low estimate of the count. "
        f"A failure counts as a speed-up of {peers.FAILURE}."
    )
    figure, (axes,) = new_figure(width=7.5, height=4.8)
    axes.bar_label(
        axes.barh(table.case, table.speed_up, color=np.where(table.set == "3D", "C0", "C1")),
        fmt="%.1f",
    )
    axes.axvline(1, color="black")
    axes.invert_yaxis()
    axes.set(
        xlabel="speed-up over the expert, at equal error",
        title="3D set (blue) and hard set (orange)",
    )
    axes.set_xlim(min(0.5, 0.8 * table.speed_up.min()), 1.3 * max(table.speed_up.max(), 1))
    log_scale(axes.xaxis)
    tick_doublings(axes.xaxis)
    report.figure("speed", figure)
    report.table("peers", pd.DataFrame(all_peers), "Every run of the expert", prints=False)


def prepared(label: str, size: str) -> Case:
    """One case of the two sets, in the state from which it is timed."""
    name, changes = PLAN[label]
    case = registry.find("cases", name)(Setup(size, **changes))
    return developed(case, size) if name == "airfoil" else case


def developed(case: Case, size: str) -> Case:
    """The flow once its impulsive start has passed."""
    start = replace(case, steps=8 if size == "full" else 4)

    def compute() -> list[np.ndarray]:
        march(start, newton(LU, NATIVE), keep_state=True, label="start")
        return case.state()

    case.restore(cached("start", start, registry.find("cases", "airfoil"), compute))
    return case


def measure(
    case: Case, builder: Any = None, key: tuple[str, str] | None = None, race: bool = False
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """One row of the table, and the rows of the expert's runs.

    The reference is cached if there is a ``builder``, and the finalists if there is a ``key``.
    """
    exact, iterations = reference(case, builder)
    winner, raced = peers.quickest_expert(case, exact, key, race=race)
    if winner is None:
        raise RuntimeError(f"No setting of the expert solves the case: {raced}")
    # The first run compiles. The quicker of the next two counts.
    run = min([march(case, auto) for _ in range(3)][1:], key=lambda each: each.seconds)
    error = relative_error(case, run.final, exact) if run.converged else np.nan
    winner = peers.loosened(case, winner, exact, error)
    lu_seconds, is_scaled = peers.default_newton(case, iterations)
    is_right = error <= peers.WRONG_ANSWER
    return {
        "unknowns": case.unknowns,
        "seconds": run.seconds,
        "peer_seconds": winner.run.seconds,
        "speed_up": winner.run.seconds / run.seconds if is_right else peers.FAILURE,
        "peer": str(winner.tuning),
        "error": error,
        "peer_error": winner.error,
        "equal_error": peers.is_equal_error(error, winner.error),
        "over_lu": lu_seconds / run.seconds if is_right else peers.FAILURE,
        "lu_scaled": is_scaled,
        "step_in_residuals": run.seconds / case.steps / stock_residual_seconds(case),
        "operator": run.note if is_right else f"failed: {run.note}",
    }, raced


def stock_residual_seconds(case: Case) -> float:
    """The best of three calls of assemble_vector."""
    form, out = fem.form(case.F), np.zeros_like(case.u.x.array)
    return best_time(lambda: fem.assemble_vector(out, form), 3)


def best_time(action: Any, repeats: int) -> float:
    """The shortest of several calls."""
    times = []
    for _ in range(repeats):
        began = perf_counter()
        action()
        times.append(perf_counter() - began)
    return min(times)


def first_compilation(name: str) -> float:
    """Extra seconds with an empty kernel cache, on a step that needs all kernels."""
    arguments = [name, "auto", "--resolution", "4", "--steps", "1"]
    arguments += [] if name == "neo-hookean" else ["--dt", "0.5"]
    with tempfile.TemporaryDirectory() as cache:

        def run() -> None:
            processes.measured(*arguments, DOLFINX_AA_CACHE_DIR=cache)

        return best_time(run, 1) - best_time(run, 1)


STUDIES = {"speed": speed}
