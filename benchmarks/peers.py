"""Finds the fastest configuration of stock DOLFINx for a case, by racing them."""

import itertools
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import Case
from benchmarks.methods import LU, Settings, krylov
from benchmarks.methods.newton import newton
from benchmarks.methods.petsc_accelerators import accelerator
from benchmarks.run import Method, Run, march, relative_error

ACCEPTABLE_ERROR = 1e-6
_PACE, _FINALISTS = 1.3, 3
_LAGS = {
    "Jacobian each 10 iterations": {"snes_lag_jacobian": 10, "snes_lag_jacobian_persists": True},
    "Jacobian kept": {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True},
    "Jacobian each step": {"snes_lag_jacobian": 1000},
    "Newton": {},
}


class Entry(NamedTuple):
    """A finished run, and what would repeat it."""

    name: str
    method: Method
    run: Run
    error: float


def configurations(case: Case) -> dict[str, Method]:
    """Newton with each linear solver and lag, and PETSc's accelerators on a kept Jacobian."""
    is_3d = case.u.function_space.mesh.topology.dim == 3
    solvers: dict[str, dict[str, Any]] = {}
    if not is_3d or case.unknowns < 10_000:  # else `default_newton` shows how far behind LU is
        solvers["LU (PETSc)"] = {"ksp_type": "preonly", "pc_type": "lu"}
        solvers["LU (MUMPS)"] = LU
    for name in ("ILU",) if case.is_saddle_point else ("Jacobi", "ILU", "GAMG"):
        solvers[f"inexact {name}"] = krylov(case.is_symmetric, name.lower(), 1e-3)
    peers = {
        f"{lag}, {solver}": newton(solvers[solver] | _LAGS[lag])
        for solver, lag in itertools.product(solvers, _LAGS)
    }
    for name in ("ILU",) if case.is_saddle_point else ("Jacobi", "ILU"):
        peers[f"Newton, {name}"] = newton(krylov(case.is_symmetric, name.lower(), 1e-8))
    for solver, kind in itertools.product(list(solvers)[:2], ("anderson", "ngmres")):
        peers[f"PETSc {kind}, Jacobian kept, {solver}"] = accelerator(kind, solvers[solver])
    return peers


def race(case: Case, reference: Run) -> tuple[Entry | None, list[dict[str, Any]]]:
    """The fastest accurate peer, and a row for every run.

    All run the first few steps. The quickest then run the whole case, and more follow until one
    has finished. A run is stopped once it is too far behind.
    """
    methods, rows = configurations(case), []

    def timed(name: str, stage: str, steps: int, limit: float) -> Run:
        began, settings = perf_counter(), Settings(depth=20, time_limit=limit)

        def has_lost(row: dict[str, Any]) -> bool:
            return row["step"] < steps and perf_counter() - began > limit

        run = march(
            replace(case, steps=steps), methods[name], settings, label=name, on_step=has_lost
        )
        outcome = "diverged" if run.note and run.seconds < limit else "fell behind"
        outcome = "finished" if run.converged else outcome
        rows.append({"peer": name, "stage": stage, "outcome": outcome, "seconds": run.seconds})
        return run

    few = min(case.steps, max(3, case.steps // 7))
    pace, heats = 2.0 * sum(row["seconds"] for row in reference.rows[:few]), {}
    for name in methods:
        if (run := timed(name, "heat", few, pace)).converged:
            heats[name] = run.seconds
            pace = min(pace, _PACE * run.seconds)

    winner = None
    for place, name in enumerate(
        [*sorted(heats, key=heats.__getitem__), *(m for m in methods if m not in heats)]
    ):
        if winner and (place >= _FINALISTS or name not in heats):
            break
        run = timed(
            name, "final", case.steps, winner.run.seconds if winner else 2 * reference.seconds
        )
        error = rows[-1]["error"] = (
            relative_error(case, run.final, reference.final) if run.converged else np.nan
        )
        if error < ACCEPTABLE_ERROR and not (winner and winner.run.seconds < run.seconds):
            winner = Entry(name, methods[name], run, error)
    return winner, rows


def loosened(
    case: Case, entry: Entry, exact: np.ndarray | None, allowed: float
) -> tuple[Entry, Case]:
    """The entry at the loosest tolerance, by decades, whose error is still ``allowed``."""
    while entry.error < 0.5 * allowed and case.rtol < 1e-3:
        looser = replace(case, rtol=10 * case.rtol)
        run = march(looser, entry.method, Settings(depth=20), label=entry.name)
        if not run.converged or (error := relative_error(case, run.final, exact)) > allowed:
            break
        entry, case = entry._replace(run=run, error=error), looser
    return entry, case


def default_newton(case: Case, reference: Run) -> tuple[float, bool]:
    """Seconds for Newton with MUMPS, and whether they were scaled up from one iteration."""
    if case.unknowns < 10_000 or case.u.function_space.mesh.topology.dim < 3:
        run = march(case, newton(LU), label="Newton, LU")
        return run.seconds if run.converged else np.nan, False
    one = march(replace(case, steps=1), newton(LU | {"snes_max_it": 1}), label="Newton, LU")
    # The reference needs up to two more iterations a step, to see its increment vanish.
    iterations = sum(max(row["sub_iterations"] - 2, 1) for row in reference.rows)
    return one.rows[0]["operator"] * iterations, True
