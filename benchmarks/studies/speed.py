"""The default solver against the fastest stock configuration, at equal error."""

import tempfile
from dataclasses import replace
from statistics import geometric_mean
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from dolfinx import fem

from benchmarks import peers, records, registry
from benchmarks.cases import Case, Setup
from benchmarks.methods import Settings
from benchmarks.methods.plugin import auto
from benchmarks.report import Report, log_scale, new_figure, write_csv
from benchmarks.run import march, relative_error, tight_newton, warm_up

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


def speed(size: str, report: Report) -> None:
    """The two sets. `study levers` and `study costs` say where the speed comes from."""
    plan = {name: (name, dict[str, Any]()) for name in SET_3D} | HARD_SET
    rows, all_peers = [], []
    for label, (name, changes) in plan.items():
        case = registry.find("cases", name)(Setup(size, **changes))
        if name == "airfoil":
            case = developed(case, size)
        row, raced = measure(case)
        compiling = first_compilation(name) if label in SET_3D and size == "full" else np.nan
        rows.append(
            {
                "set": "3D" if label in SET_3D else "hard",
                "case": label,
                **row,
                "compile_s": compiling,
            }
        )
        all_peers += [{"case": label, **peer} for peer in raced]
        print(f"{label}: {row['speed_up']:.1f} times {row['peer']}", flush=True)
        write_csv(pd.DataFrame(rows), report.folder / "speed.csv")

    table = pd.DataFrame(rows)
    mean = geometric_mean(table[table.set == "3D"].speed_up)
    report.table(
        "speed", table, f"Against the fastest peer. Geometric mean on the 3D set: {mean:.1f}"
    )
    report.text(
        "lu_scaled: one LU iteration was timed, and multiplied by a low estimate of the count."
    )
    figure, (axes,) = new_figure(width=7.5, height=4.8)
    axes.bar_label(
        axes.barh(table.case, table.speed_up, color=np.where(table.set == "3D", "C0", "C1")),
        fmt="%.1f",
    )
    axes.axvline(1, color="black")
    axes.invert_yaxis()
    axes.set(
        xlabel="speed-up over the fastest stock DOLFINx, at equal error",
        title="3D set (blue) and hard set (orange)",
    )
    axes.set_xlim(0.5, 1.3 * table.speed_up.max())
    log_scale(axes.xaxis)
    axes.set_xticks([0.5, 1, 2, 4, 8, 16])
    report.figure("speed", figure)
    report.table("peers", pd.DataFrame(all_peers), "Every peer")


def developed(case: Case, size: str) -> Case:
    """The flow once its impulsive start has passed."""
    march(replace(case, steps=8 if size == "full" else 4), auto, keep_state=True, label="start")
    return case


def measure(case: Case) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """One row of the table, and the rows of the race."""
    reference = tight_newton(case, "reference")
    exact = reference.final
    warm_up(case, auto, steps=case.steps)
    run = march(case, auto)
    winner, raced = peers.race(case, reference)
    if not (run.converged and winner):
        return {"peer": "a side failed", "speed_up": np.nan}, raced
    ours = peers.Entry("auto", auto, run, relative_error(case, run.final, exact))
    allowed = max(ours.error, winner.error)
    sides = [peers.loosened(case, entry, exact, allowed) for entry in (ours, winner)]

    # Once more, back to back, so that a slow spell of the machine meets both; the best counts.
    turns = [[march(c, e.method, Settings(depth=20)).seconds for e, c in sides]]
    turns.append([entry.run.seconds for entry, _ in sides])
    (ours, _), (peer, _) = sides
    seconds, peer_seconds = np.min(turns, axis=0)
    lu_seconds, is_scaled = peers.default_newton(case, reference)
    return {
        "unknowns": case.unknowns,
        "seconds": seconds,
        "peer_seconds": peer_seconds,
        "speed_up": peer_seconds / seconds,
        "peer": peer.name,
        "error": ours.error,
        "peer_error": peer.error,
        "over_lu": lu_seconds / seconds,
        "lu_scaled": is_scaled,
        "step_in_residuals": seconds / case.steps / stock_residual_seconds(case),
        "operator": ours.run.note,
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
            records.measured(*arguments, DOLFINX_AA_CACHE_DIR=cache)

        return best_time(run, 1) - best_time(run, 1)


STUDIES = {"speed": speed}
