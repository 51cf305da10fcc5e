"""Runs a staggered loop: plain or by `fixed_point`, on DOLFINx's solvers or the plug-in's."""

import itertools
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from dolfinx.fem import petsc

import dolfinx_aa
from dolfinx_aa.collective import Collective

_OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_OPTIONS |= {"snes_linesearch_type": "none", "snes_rtol": "1e-8", "snes_atol": "1e-10"}
_MOST_SWEEPS = 2000
_numbers = itertools.count()


class Run(NamedTuple):
    """The sweeps of each step, the time with construction, and the last stage's answer."""

    sweeps: list[int]
    seconds: float
    values: np.ndarray


def run_loop(loop: Any, accelerates: bool, is_stock: bool) -> Run:
    """Take all the steps of a `cases.loops.Loop`."""
    began = perf_counter()
    solvers = [_solver(stage, is_stock) for stage in loop.stages]
    last = loop.stages[-1]

    def sweep() -> None:
        if loop.lagged is not None:
            loop.lagged.x.array[:] = last.u.x.array
        for solver in solvers:
            solver.solve()

    sweeps = []
    for step in range(1, loop.steps + 1):
        loop.begin(step)
        if accelerates:
            found = dolfinx_aa.fixed_point(
                sweep, last.u, bounds=last.bounds, rtol=0, atol=loop.atol, max_it=_MOST_SWEEPS
            )
            sweeps.append(len(found.residual_norms))
        else:
            sweeps.append(_plain(sweep, last.u, loop.atol))
    return Run(sweeps, perf_counter() - began, last.u.x.array.copy())


def warm_up(loop: Any) -> None:
    """Compile all that a run of the same forms needs."""
    run_loop(loop, accelerates=True, is_stock=False)


def _plain(sweep: Any, u: Any, atol: float) -> int:
    ranks, owned = Collective(u.function_space.mesh.comm), u.x.array[: u.x.index_map.size_local]
    for count in range(1, _MOST_SWEEPS):
        before = owned.copy()
        sweep()
        if ranks.norm(owned - before) <= atol:
            return count
    raise RuntimeError(f"The plain loop has not converged in {_MOST_SWEEPS} sweeps.")


def _solver(stage: Any, is_stock: bool) -> Any:
    kind: Any = petsc.NonlinearProblem if is_stock else dolfinx_aa.NonlinearProblem
    options = _OPTIONS | {"snes_error_if_not_converged": "1"}
    options["snes_type"] = "vinewtonrsls" if stage.bounds else "newtonls"
    if not is_stock:
        options["reproducible"] = "1"  # it then waits for the compiler
    prefix = f"staggered{next(_numbers)}_"
    problem = kind(
        stage.F, stage.u, bcs=stage.bcs, petsc_options_prefix=prefix, petsc_options=options
    )
    if stage.bounds:
        problem.solver.setVariableBounds(*(bound.x.petsc_vec for bound in stage.bounds))
    return problem
