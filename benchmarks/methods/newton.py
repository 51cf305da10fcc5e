"""Stock DOLFINx: Newton through PETSc's SNES."""

import math
from collections.abc import Callable
from time import perf_counter, process_time
from typing import Any

from dolfinx.fem.petsc import NonlinearProblem, assign
from petsc4py import PETSc

from ..cases import Case, Script
from . import LU, Settings, Stepper, Work, krylov
from .petsc import new_prefix

NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native", "-g0"]}


def snes_problem(case: Case, problem_class: Any, **keywords: Any) -> Any:
    """DOLFINx's NonlinearProblem, or a class with its arguments, posed as a script would."""
    script = case.script or Script({})
    problem = problem_class(
        case.F,
        case.u,
        bcs=case.bcs,
        J=case.J,
        P=script.preconditioner,
        kind=script.kind,
        entity_maps=case.entity_maps,
        petsc_options_prefix=new_prefix(),
        **keywords,
    )
    if script.has_rigid_modes:
        problem.A.setNearNullSpace(_rigid_modes(case))
    if case.bounds:
        problem.solver.setVariableBounds(*(bound.x.petsc_vec for bound in case.bounds))
    if (update := case.before_residual) is not None:
        _, (residual, arguments, named) = problem.solver.getFunction()

        def wrapped(snes: Any, x: Any, b: Any) -> None:
            x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            assign(x, case.u)
            update()
            residual(snes, x, b, *arguments, **named)

        problem.solver.setFunction(wrapped, problem.b)
    return problem


def _rigid_modes(case: Case) -> Any:
    V = case.u.function_space
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    coordinates = PETSc.Vec().createWithArray(owned.ravel(), bsize=3, comm=case.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)


def stock_problem(case: Case, options: dict[str, Any], jit_options: Any = None) -> Any:
    """DOLFINx's NonlinearProblem with the case's tolerance, and full steps by default."""
    on_residual = case.stop_on == "residual"
    options = {
        "snes_linesearch_type": "basic",
        "snes_atol": 0,
        "snes_rtol": case.rtol if on_residual else 0,
        "snes_stol": 0 if on_residual else case.rtol,
        "snes_max_it": 200,
        "snes_max_linear_solve_fail": 1,
        **options,
    }
    return snes_problem(case, NonlinearProblem, jit_options=jit_options, petsc_options=options)


def give_up_after(snes: Any, seconds: float) -> None:
    """End a race that is lost. This reads the clock, so it is for one rank only."""
    deadline = process_time() + seconds

    def monitor(solver: Any, *_: Any) -> None:
        if process_time() > deadline and not solver.getConvergedReason():
            solver.setConvergedReason(solver.ConvergedReason.DIVERGED_MAX_IT)

    if math.isfinite(seconds):
        snes.setMonitor(monitor)


def newton(options: dict[str, Any], jit_options: Any = None) -> Callable[[Case, Settings], Stepper]:
    """The method that these PETSc options describe."""

    def factory(case: Case, settings: Settings) -> Stepper:
        problem = stock_problem(case, options, jit_options)
        snes, tally = problem.solver, {"residual": 0.0, "jacobians": 0.0}
        _, (residual, *residual_arguments) = snes.getFunction()
        *_, (jacobian, *jacobian_arguments) = snes.getJacobian()

        def timed_residual(*given: Any, **named: Any) -> None:
            began = perf_counter()
            residual(*given, **named)
            tally["residual"] += perf_counter() - began

        def counted_jacobian(*given: Any, **named: Any) -> None:
            jacobian(*given, **named)
            tally["jacobians"] += 1

        give_up_after(snes, settings.time_limit)
        snes.setFunction(timed_residual, problem.b, *residual_arguments)
        snes.setJacobian(counted_jacobian, problem.A, problem.P_mat, *jacobian_arguments)

        def step() -> Work:
            tally.update(residual=0.0, jacobians=0.0)
            began = perf_counter()
            problem.solve()
            split = {
                "residual": tally["residual"],
                "operator": perf_counter() - began - tally["residual"],
            }
            reason = snes.getConvergedReason()
            counts = (
                snes.getIterationNumber(),
                snes.getLinearSolveIterations(),
                int(tally["jacobians"]),
            )
            return Work(reason > 0, *counts, "" if reason > 0 else f"SNES reason {reason}", split)

        return step

    return factory


def newton_krylov(case: Case, settings: Settings) -> Stepper:
    """CG or GMRES with Jacobi; on a saddle point, GMRES with ILU(2)."""
    options = krylov(case.is_symmetric, "jacobi", 1e-5)
    if case.is_saddle_point:
        options = krylov(False, "ilu" if case.comm.size == 1 else "asm", 1e-5)
        sub = "" if case.comm.size == 1 else "sub_"
        options |= {
            f"{sub}pc_factor_levels": 2,
            f"{sub}pc_factor_shift_type": "nonzero",
            "ksp_gmres_restart": 200,
        }
    return newton(options)(case, settings)


METHODS = {"newton": newton(LU), "newton-krylov": newton_krylov}
