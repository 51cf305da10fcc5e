"""PETSc's own Anderson and NGMRES, applied to P⁻¹F with the stock residual."""

from collections.abc import Callable
from typing import Any

from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from benchmarks.cases import Case
from benchmarks.methods import LU, Settings, Stepper, Work, krylov
from benchmarks.methods.newton import give_up_after, stock_problem
from benchmarks.methods.petsc import linear_solver

_CONVERGED, _DIVERGED = (
    PETSc.SNES.ConvergedReason.CONVERGED_ITS,
    PETSc.SNES.ConvergedReason.DIVERGED_DTOL,
)


def accelerator(
    kind: str, jacobian_solver: dict[str, Any] | None = None
) -> Callable[[Case, Settings], Stepper]:
    """P is the case's operator or, given options for its solver, the first Jacobian."""

    def factory(case: Case, settings: Settings) -> Stepper:
        if jacobian_solver is None and case.operator is None:
            raise NotImplementedError("the case has no explicit operator")
        options = {"snes_type": kind, f"snes_{kind}_m": max(settings.depth, 1), "snes_max_it": 1000}
        problem = stock_problem(case, options)
        snes, (_, (residual, arguments, keywords)) = problem.solver, problem.solver.getFunction()
        operator = problem.J if jacobian_solver else fem.form(case.operator)
        matrix = petsc.assemble_matrix(operator, bcs=case.bcs)
        matrix.assemble()
        default = LU if case.is_saddle_point else krylov(True, "jacobi", 1e-6)
        ksp, plain = linear_solver(matrix, jacobian_solver or default), problem.b.duplicate()
        norms, linear_iterations = list[float](), list[int]()

        def preconditioned(solver: Any, x: Any, out: Any) -> None:
            # These methods keep iterates in vectors with stale ghosts, so work in u's own.
            x.copy(case.u.x.petsc_vec)
            residual(solver, case.u.x.petsc_vec, plain, *arguments, **keywords)
            norms.append(plain.norm())
            ksp.solve(plain, out)
            linear_iterations.append(ksp.getIterationNumber())

        def test(_: Any, iteration: int, measured: tuple[float, float, float]) -> int:
            """The case's own criterion, on F itself and not on P⁻¹F."""
            if not norms[-1] <= 1e10 * norms[0]:
                return _DIVERGED
            if case.stop_on == "residual":
                return _CONVERGED if norms[-1] <= case.rtol * norms[0] else 0
            return _CONVERGED if measured[2] <= case.rtol * case.u.x.petsc_vec.norm() else 0

        give_up_after(snes, settings.time_limit)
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

    return factory


METHODS = {"petsc-anderson": accelerator("anderson"), "petsc-ngmres": accelerator("ngmres")}
