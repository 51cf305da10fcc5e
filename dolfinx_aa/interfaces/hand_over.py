"""The settings of a SNES that only PETSc's own solver can honour."""

from collections.abc import Container
from typing import Any

from dolfinx_aa import compat, libpetsc
from dolfinx_aa.explanation import HANDED_OVER
from dolfinx_aa.interfaces.snes_reasons import Code, reason_of
from dolfinx_aa.libpetsc import Flag, Handle, Int
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Result, Timings
from dolfinx_aa.trace import StepDown, Trace

_NEWTON_TYPES = (None, "python", "newtonls", "vinewtonrsls", "vinewtonssls")
_JACOBIAN_TESTS = "snes_test_jacobian", "snes_compare_explicit", "snes_compare_coloring"
_FINITE_DIFFERENCES = "SNESComputeJacobianDefault", "SNESComputeJacobianDefaultColor"
_RESIDUALS_PER_ITERATION, _AMPLE_RESIDUALS = 4, 1000


def why_petsc(snes: Any, kind: str | None, options: Container[str]) -> str | None:
    """Why PETSc must solve this, if it must.

    Args:
        snes: The user's.
        kind: The type that the script chose for it.
        options: The names of its PETSc options, without their prefix.
    """
    if compat.has_bounds(snes, kind):
        return "the problem has bounds"
    if kind not in _NEWTON_TYPES:
        return _other_type(kind)
    return why_not_copied(snes, kind, options) or _plain_settings(snes)


def why_not_copied(snes: Any, kind: str | None, options: Container[str]) -> str | None:
    """Why a second SNES with the same callbacks, numbers and bounds would not solve alike."""
    if any(name in options for name in _JACOBIAN_TESTS):
        return "it tests the Jacobian"
    if kind not in _NEWTON_TYPES and kind != "newtontr":
        return _other_type(kind)
    if snes.hasNPC():
        return "it has a nonlinear preconditioner"
    if snes.getUpdate() is not None:
        return "it has an update hook"
    return why_no_jacobian(snes) or _line_search_hooks(snes) or _skipped_test(snes)


def why_no_jacobian(snes: Any) -> str | None:
    """Why no callback assembles the Jacobian, if none does."""
    handle = Handle(snes.handle)
    if any(libpetsc.get("SNESGetUseMatrixFree", handle, Flag, Flag)) or snes.getUseMF():
        return "its Jacobian is matrix-free"
    function = libpetsc.get("SNESGetJacobian", handle, Handle, Handle, Handle, Handle)[2]
    if function is None or function in map(libpetsc.address, _FINITE_DIFFERENCES):
        return "its Jacobian comes from finite differences"
    return None


def _other_type(kind: str | None) -> str:
    return f"snes_type {kind} is not Newton with a line search"


def _line_search_hooks(snes: Any) -> str | None:
    search = libpetsc.line_search(snes)
    if (kind := libpetsc.line_search_type(snes, search)) == "shell":
        return "its line search is shell"
    before = libpetsc.get("SNESLineSearchGetPreCheck", search, Handle, Handle)[0]
    if before or libpetsc.get("SNESLineSearchGetPostCheck", search, Handle, Handle)[0]:
        return "its line search has a pre-check or a post-check"
    if kind not in ("basic", "none") and libpetsc.get("SNESGetObjective", snes, Handle, Handle)[0]:
        return "its line search has an objective"
    return None


def _skipped_test(snes: Any) -> str | None:
    """PETSc's default test, unlike `skip`, has something to say of a zero residual."""
    silence = Code.ITERATING, Code.CONVERGED_ITS
    if snes.getConvergenceTest() is None and snes.callConvergenceTest(1, 1.0, 1.0, 0.0) in silence:
        return "it skips the convergence test"
    return None


def _plain_settings(snes: Any) -> str | None:
    lags = libpetsc.get("SNESGetLagJacobian", snes, Int)
    if lags + libpetsc.get("SNESGetLagPreconditioner", snes, Int) != [1, 1]:
        return "it lags the Jacobian or the preconditioner"
    if snes.getUseEW():
        return "it sets its own forcing terms (snes_ksp_ew)"
    if libpetsc.line_search_type(snes) == "nleqerr":
        return "its line search is nleqerr"
    if snes.getNormSchedule() not in (snes.NormSchedule.ALWAYS, snes.NormSchedule.DEFAULT):
        return "it does not compute every norm"
    ample = min(_RESIDUALS_PER_ITERATION * snes.getTolerances()[3], _AMPLE_RESIDUALS)
    if 0 <= snes.getMaxFunctionEvaluations() < ample:
        return "it limits the residual evaluations"
    return None


def petsc_result(snes: Any, why: str, problem: Problem, own_solves: int, seconds: float) -> Result:
    """The record of a solve that PETSc has just made, with so many linear solves by our factor."""
    reason, iterations = reason_of(snes.getConvergedReason()), snes.getIterationNumber()
    tally, evaluator = problem.tally, problem.evaluator
    assembler = f"the {evaluator.name} assembler" + (f" ({evaluator.note})" * bool(evaluator.note))
    solver = "the plug-in's factor" if own_solves else "your linear solver"
    return Result(
        converged=reason.converged,
        reason=reason,
        sub_iterations=iterations,
        residual_evaluations=snes.getFunctionEvaluations(),
        jacobian_assemblies=tally.jacobian_assemblies,
        linear_iterations=snes.getLinearSolveIterations(),
        residual_norms=(snes.getFunctionNorm(),),
        seconds=seconds,
        operator=snes.getType(),
        operators=("factored jacobian",) * bool(own_solves) + (snes.getType(),),
        evaluator=evaluator.name,
        evaluator_note=f"{HANDED_OVER}: {why}",
        predictor_order=0,
        reductions=0,
        ghost_exchanges=0,
        timings=Timings(tally.residual_seconds, seconds - tally.residual_seconds, 0.0, 0.0),
        newton_iterations=iterations,
        rationale=f"it used {assembler} and {solver}",
        trace=Trace(step_down=StepDown.HANDED_OVER),
    )
