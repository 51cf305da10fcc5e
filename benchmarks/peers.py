"""Finds the fastest configuration of stock DOLFINx for a case, by racing them."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import Case
from benchmarks.methods import LU, Settings, krylov
from benchmarks.methods.newton import newton
from benchmarks.methods.petsc_accelerators import accelerator
from benchmarks.run import Method, Run, march, relative_error

ACCEPTABLE_ERROR = 1e-6
_PACE = 1.5  # a peer this far behind the leader, after a seventh of the steps, has lost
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


def race(case: Case, reference: Run) -> tuple[list[Entry], list[dict[str, Any]]]:
    """Those that finished accurately, fastest first, and a row for every one."""
    finished: list[Entry] = []
    rows = []
    for name, method in configurations(case).items():
        leader = np.cumsum([row["seconds"] for row in finished[0].run.rows]) if finished else None
        elapsed = 0.0

        def has_lost(row: dict[str, Any], leader: Any = leader) -> bool:
            nonlocal elapsed
            elapsed += row["seconds"]
            if leader is None or row["step"] == case.steps:
                return False
            lagging = row["step"] >= case.steps / 7 and elapsed > _PACE * leader[row["step"] - 1]
            return bool(lagging or elapsed > leader[-1])

        settings = Settings(
            depth=20, time_limit=2 * reference.seconds if leader is None else leader[-1]
        )
        run = march(case, method, settings, label=name, on_step=has_lost)
        error = relative_error(case, run.final, reference.final) if run.converged else np.nan
        if error < ACCEPTABLE_ERROR:
            finished = sorted(
                [*finished, Entry(name, method, run, error)], key=lambda e: e.run.seconds
            )
        outcome = (
            "finished"
            if run.converged
            else "diverged"
            if run.note and run.seconds < settings.time_limit
            else "fell behind"
        )
        rows.append(
            {
                "peer": name,
                "outcome": outcome,
                "steps": len(run.rows),
                "seconds": run.seconds,
                "error": error,
            }
        )
    return finished, rows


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
