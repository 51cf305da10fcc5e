"""PETSc's own Anderson and NGMRES, applied to P⁻¹F with the stock residual."""

from collections.abc import Callable
from typing import Any

from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..cases import Case
from . import LU, Settings, Stepper, Work, krylov
from .newton import give_up_after, stock_problem
from .petsc import linear_solver

_CONVERGED, _DIVERGED = (
    PETSc.SNES.ConvergedReason.CONVERGED_ITS,
    PETSc.SNES.ConvergedReason.DIVERGED_DTOL,
)


def precondition(
    case: Case, problem: Any, operator: Any, solver: dict[str, Any]
) -> Callable[[], Work]:
    """Give the problem's SNES the residual P⁻¹F, and return what solves it."""
    snes, (_, (residual, arguments, keywords)) = problem.solver, problem.solver.getFunction()
    matrix = petsc.assemble_matrix(operator, bcs=case.bcs)
    matrix.assemble()
    ksp, plain = linear_solver(matrix, solver), problem.b.duplicate()
    norms, linear_iterations = list[float](), list[int]()

    def preconditioned(solver: Any, x: Any, out: Any) -> None:
        # These methods keep iterates in vectors with stale ghosts, so work in u's own.
        x.copy(case.u.x.petsc_vec)
        residual(solver, case.u.x.petsc_vec, plain, *arguments, **keywords)
        norms.append(plain.norm())
        ksp.solve(plain, out)
        linear_iterations.append(ksp.getIterationNumber())

    def test(solver: Any, iteration: int, measured: tuple[float, float, float]) -> int:
        """The SNES's own tolerances, on F itself and not on P⁻¹F."""
        rtol, atol, stol, _ = solver.getTolerances()
        if not norms[-1] <= 1e10 * norms[0]:
            return _DIVERGED
        if norms[-1] <= max(rtol * norms[0], atol):
            return _CONVERGED
        return _CONVERGED if stol and measured[2] <= stol * case.u.x.petsc_vec.norm() else 0

    snes.setFunction(preconditioned, problem.b)
    snes.setConvergenceTest(test)

    def step() -> Work:
        norms.clear()
        linear_iterations.clear()
        problem.solve()
        reason = snes.getConvergedReason()
        note = "" if reason > 0 else f"SNES reason {reason}"
        return Work(reason > 0, snes.getIterationNumber(), sum(linear_iterations), 0, note)

    return step


def accelerator(
    kind: str, jacobian_solver: dict[str, Any] | None = None
) -> Callable[[Case, Settings], Stepper]:
    """P is the case's operator or, given options for its solver, the first Jacobian."""

    def factory(case: Case, settings: Settings) -> Stepper:
        if jacobian_solver is None and case.operator is None:
            raise NotImplementedError("the case has no explicit operator")
        options = {"snes_type": kind, f"snes_{kind}_m": max(settings.depth, 1), "snes_max_it": 1000}
        problem = stock_problem(case, options)
        give_up_after(problem.solver, settings.time_limit)
        operator = problem.J if jacobian_solver else fem.form(case.operator)
        default = LU if case.is_saddle_point else krylov(True, "jacobi", 1e-6)
        return precondition(case, problem, operator, jacobian_solver or default)

    return factory


METHODS = {"petsc-anderson": accelerator("anderson"), "petsc-ngmres": accelerator("ngmres")}
