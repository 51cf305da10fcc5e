"""Our reasons as PETSc's numbers, and back."""

from petsc4py import PETSc

from dolfinx_aa.result import Reason

Code = PETSc.SNES.ConvergedReason
CODES = {
    Reason.CONVERGED_RESIDUAL: Code.CONVERGED_FNORM_RELATIVE,
    Reason.CONVERGED_INCREMENT: Code.CONVERGED_SNORM_RELATIVE,
    Reason.CONVERGED_USER_TEST: Code.CONVERGED_ITS,
    Reason.ITERATION_LIMIT: Code.DIVERGED_MAX_IT,
    Reason.SUB_ITERATION_LIMIT: Code.DIVERGED_MAX_IT,
    Reason.STAGNATED: Code.DIVERGED_MAX_IT,
    Reason.NOT_FINITE: -4,  # renamed between PETSc releases
    Reason.DIVERGED: Code.DIVERGED_DTOL,
    Reason.USER_TEST_FAILED: Code.DIVERGED_DTOL,
    Reason.LINEAR_SOLVE_FAILED: Code.DIVERGED_LINEAR_SOLVE,
    Reason.LINE_SEARCH_FAILED: Code.DIVERGED_LINE_SEARCH,
    Reason.NO_TIME_DERIVATIVE: Code.DIVERGED_LINEAR_SOLVE,
}


def reason_of(code: int) -> Reason:
    """The nearest of our reasons to one of PETSc's."""
    default = Reason.CONVERGED_RESIDUAL if code > 0 else Reason.DIVERGED
    return next((reason for reason, known in CODES.items() if known == code), default)
