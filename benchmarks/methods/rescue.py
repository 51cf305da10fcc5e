"""Solves a hard case once, with DOLFINx's Newton or with ``rescue=True``."""

import itertools
from typing import Any

from dolfinx.fem import petsc

import dolfinx_aa

_OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_OPTIONS |= {"snes_rtol": "1e-9", "snes_atol": "1e-12"}
_numbers = itertools.count()


def _problem(kind: Any, case: Any, line_search: str, **keywords: Any) -> Any:
    options = _OPTIONS | {"snes_linesearch_type": line_search}
    prefix = f"hard{next(_numbers)}_"
    return kind(
        case.F, case.u, bcs=case.bcs, petsc_options_prefix=prefix, petsc_options=options, **keywords
    )


def newton_converges(case: Any, line_search: str) -> bool:
    """Whether DOLFINx's does, from the present u."""
    problem = _problem(petsc.NonlinearProblem, case, line_search)
    problem.solve()
    return problem.solver.getConvergedReason() > 0


def rescued(case: Any, line_search: str) -> dolfinx_aa.Result:
    """The plug-in's record of the same solve."""
    problem = _problem(
        dolfinx_aa.NonlinearProblem, case, line_search, rescue=True, reproducible=True
    )
    problem.solve()
    return problem.result


def residual_norm(case: Any) -> float:
    """‖F‖ at the present u, by DOLFINx's assembler."""
    problem = _problem(petsc.NonlinearProblem, case, "none")
    petsc.assign(case.u, problem.x)
    problem.solver.computeFunction(problem.x, problem.b)
    return problem.b.norm()
