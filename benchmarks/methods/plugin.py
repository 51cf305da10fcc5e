"""dolfinx_aa, through its public interface only, so that any commit can be measured."""

from dataclasses import replace
from typing import Any

from dolfinx.fem.petsc import NewtonSolverNonlinearProblem

import dolfinx_aa

from ..cases import Case
from . import LU, SCHUR, Settings, Stepper, Work
from .deprecation import no_deprecation_notices
from .petsc import options_under
from .script import scripted


def plugin(case: Case, petsc_options: dict[str, Any], atol: float = 0.0, **options: Any) -> Stepper:
    """AndersonImplicitizedSolver with the case's tolerance."""
    if not hasattr(dolfinx_aa, "AndersonImplicitizedSolver"):
        raise NotImplementedError("this version has no AndersonImplicitizedSolver")
    with no_deprecation_notices():
        problem = NewtonSolverNonlinearProblem(case.F, case.u, case.bcs)
    with options_under("nls_solve_", petsc_options):
        solver = dolfinx_aa.AndersonImplicitizedSolver(case.comm, problem, **options)
    solver.convergence_criterion, solver.rtol, solver.atol = case.stop_on, case.rtol, atol
    solver.error_on_nonconvergence = False

    def step() -> Work:
        solver.solve(case.u)
        return _work(solver.result)

    return step


def swapped(case: Case, **options: Any) -> Stepper:
    """The case's script, with the plug-in's class in place of DOLFINx's."""
    if not hasattr(dolfinx_aa, "NonlinearProblem"):
        raise NotImplementedError("this version has no NonlinearProblem")
    classes = dolfinx_aa.NonlinearProblem, dolfinx_aa.AndersonImplicitizedSolver
    solver, solve = scripted(case, *classes, **options)

    def step() -> Work:
        seen = solve()
        return _work(solver.result)._replace(converged=seen.converged, iterations=seen.iterations)

    return step


def _work(result: Any) -> Work:
    note = result.operator if result.converged else result.reason.name.lower()
    counts = result.sub_iterations, result.linear_iterations, result.jacobian_assemblies
    timings = getattr(result, "timings", None)
    split = timings and timings._asdict()
    residuals = getattr(result, "residual_evaluations", None)
    return Work(result.converged, *counts, note, split, residuals=residuals)


def auto(case: Case, settings: Settings) -> Stepper:
    """The default, with no option of its own set. A case's script keeps its settings."""
    if case.script:
        return swapped(case, **settings.options)
    return plugin(case, {}, **settings.options)


def anderson(case: Case, settings: Settings) -> Stepper:
    """The published iteration: the case's P, a fixed depth and no predictor."""
    if case.operator is None:
        raise NotImplementedError("the case has no explicit operator")
    options = {
        "implicit": case.operator,
        "depth": settings.depth,
        "predictor": 0,
        **settings.options,
    }
    if case.norm is None:
        return plugin(case, {}, **options)
    solver = SCHUR if settings.linear_solver == "schur" else LU
    on_increment = replace(case, stop_on="incremental", rtol=0.0)
    linear = {f"implicit_{key}": value for key, value in solver.items()}
    return plugin(on_increment, linear, atol=1e-6, norm=case.norm, **options)


def picard(case: Case, settings: Settings) -> Stepper:
    """The published iteration at depth 0."""
    return anderson(case, replace(settings, depth=0))


METHODS = {"auto": auto, "anderson": anderson, "picard": picard}
