"""The script: stock DOLFINx with the case's own settings."""

from typing import Any

from dolfinx.fem.petsc import NewtonSolverNonlinearProblem, NonlinearProblem
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

from ..cases import Case, Script
from . import Settings, Stepper, Work
from .deprecation import no_deprecation_notices
from .newton import NATIVE, snes_problem, stock_problem
from .petsc import options_under

_SHARES_OF_A_STEP = [2 ** (-k / 2) for k in range(20, -1, -1)]


def scripted(
    case: Case, problem_class: Any, solver_class: Any, **keywords: Any
) -> tuple[Any, Stepper]:
    """Set up the case's script with whichever of the two classes it uses.

    Returns:
        The instance of that class, and what takes a step with it.
    """
    if case.script is None:
        raise NotImplementedError("the case has no script")
    if case.script.options.get("pc_type") == "hypre" and not PETSc.Sys.hasExternalPackage("hypre"):
        raise NotImplementedError("this PETSc was built without hypre")
    if case.script.attributes is not None:
        return _with_newton_solver(case, case.script, solver_class, keywords)
    problem = snes_problem(case, problem_class, petsc_options=case.script.options, **keywords)

    def step() -> Work:
        problem.solve()
        snes = problem.solver
        reason, count = snes.getConvergedReason(), snes.getIterationNumber()
        note = "" if reason > 0 else f"SNES reason {reason}"
        counts = count, snes.getLinearSolveIterations(), count
        return Work(reason > 0, *counts, note, None, count, snes.getFunctionEvaluations())

    return problem, step


def _with_newton_solver(
    case: Case, script: Script, solver_class: Any, keywords: dict[str, Any]
) -> tuple[Any, Stepper]:
    with no_deprecation_notices():
        problem = NewtonSolverNonlinearProblem(case.F, case.u, case.bcs, case.J)
        solver = solver_class(case.comm, problem, **keywords)
    for name, value in (script.attributes or {}).items():
        setattr(solver, name, value)
    solver.error_on_nonconvergence = False
    ksp = solver.krylov_solver
    with options_under(ksp.getOptionsPrefix(), script.options):
        ksp.setFromOptions()

    def step() -> Work:
        count, converged = solver.solve(case.u)
        case.u.x.scatter_forward()
        # NewtonSolver does not publish its sum of Krylov iterations: this takes the last for all.
        counts = count, count * ksp.getIterationNumber(), count
        return Work(converged, *counts, "" if converged else "max_it", None, count, count + 1)

    return solver, step


def script(case: Case, settings: Settings) -> Stepper:
    """DOLFINx's own classes."""
    return scripted(case, NonlinearProblem, NewtonSolver)[1]


def linear_options(script: Script) -> dict[str, Any]:
    """The script's options for its linear solver."""
    return {key: value for key, value in script.options.items() if not key.startswith("snes_")}


def polished(case: Case, settings: Settings) -> Stepper:
    """The script, and then two more Newton iterations, which take its answer to rounding error."""
    solve = script(case, settings)
    assert case.script is not None
    options = linear_options(case.script) | {"snes_type": "ksponly", "ksp_rtol": 1e-6}
    polisher = stock_problem(case, options, NATIVE)

    def step() -> Work:
        incoming, work = case.values(), solve()
        if not work.converged and case.control and case.control.times:
            # Another solver chose this step. Reach its root through those of shorter ones.
            case.assign(incoming)
            size = float(case.control.size.value)
            for share in _SHARES_OF_A_STEP:
                case.control.size.value = share * size
                work = solve()
        for _ in range(2 if work.converged else 0):
            polisher.solve()
        return work

    return step


METHODS = {"script": script}
