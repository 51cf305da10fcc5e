"""What a solve reports."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from dolfinx_aa import explanation
from dolfinx_aa.trace import Trace


class Reason(Enum):
    """Why a solve stopped. The value of a failure says what to try.

    Attributes:
        converged: Whether this is a success.
    """

    CONVERGED_RESIDUAL = "the residual met the tolerance"
    CONVERGED_INCREMENT = "the remaining error met the increment tolerance"
    CONVERGED_USER_TEST = "the user's convergence test was met"
    ITERATION_LIMIT = "max_it was reached. Try a larger max_it"
    SUB_ITERATION_LIMIT = "max_sub_it was reached. Try a larger depth or implicit='auto'"
    NOT_FINITE = "the residual is NaN or infinite. Check the data and the first guess"
    DIVERGED = (
        "the iteration diverged. If the operator is pinned, try a larger depth or implicit='auto'"
    )
    STAGNATED = "the tolerance is below rounding error. Try a larger atol or rtol"
    LINEAR_SOLVE_FAILED = (
        "a linear solve failed, so the operator may be singular. Check the boundary conditions "
        "and the linear solver's options"
    )
    NO_TIME_DERIVATIVE = (
        "a field has no time derivative, so the mass operator is singular. "
        "Use implicit='auto' or 'jacobian'"
    )
    LINE_SEARCH_FAILED = "the line search found no step that reduces the residual"
    USER_TEST_FAILED = "the user's convergence test or callback reported divergence"

    def __init__(self, _: str) -> None:
        self.converged = self._name_.startswith("CONVERGED")


class Timings(NamedTuple):
    """This rank's seconds in a solve, which add up to `Result.seconds`.

    Attributes:
        residual: Evaluating F.
        operator: Building and applying P⁻¹, with the messages inside PETSc's solvers.
        acceleration: All else: Anderson, the predictor, the tests and Python.
        communication: The plug-in's ghost exchanges and reductions, waiting included.
    """

    residual: float
    operator: float
    acceleration: float
    communication: float


@dataclass(frozen=True)
class Result:
    """The record of one solve.

    Attributes:
        converged: Whether the tolerance was met.
        reason: Why the solve stopped.
        sub_iterations: Updates of u, with any operator.
        residual_evaluations: Evaluations of F, probes and predictions included.
        jacobian_assemblies: Jacobian matrices built.
        linear_iterations: Krylov iterations; a direct solve counts one.
        residual_norms: ‖F‖ of the incoming u, then after each sub-iteration.
        seconds: Wall time.
        operator: The last operator that ran.
        operators: All operators that ran, in order.
        evaluator: "fused", "stock", or "mixed" if some integrals are fused.
        evaluator_note: What went to the stock assembler, and why.
        predictor_order: Earlier steps that the first guess was built from.
        reductions: Global reductions made outside PETSc's solvers.
        ghost_exchanges: Forward and reverse exchanges made outside callbacks and PETSc.
        timings: Where the time went.
        newton_iterations: The iterations that Newton took or would have taken, up to max_it.
        rationale: Why it took the way that it did.
        trace: That way: its phases, and the event that ended each.
    """

    converged: bool
    reason: Reason
    sub_iterations: int
    residual_evaluations: int
    jacobian_assemblies: int
    linear_iterations: int
    residual_norms: tuple[float, ...]
    seconds: float
    operator: str
    operators: tuple[str, ...]
    evaluator: str
    evaluator_note: str
    predictor_order: int
    reductions: int
    ghost_exchanges: int
    timings: Timings
    newton_iterations: int = 0
    rationale: str = ""
    trace: Trace = Trace()

    @classmethod
    def _of(cls, **fields: Any) -> "Result":
        """From all fields. A frozen class's own constructor would add 5% to a small solve."""
        vars(result := cls.__new__(cls)).update(fields)
        return result

    @property
    def rescued_by(self) -> str | None:
        """The method that converged after Newton had failed. Its root may be one of several."""
        return explanation.METHODS.get(self.trace.rescuer)

    def explain(self) -> str:
        """In plain sentences: what ran, why, where the time went, and what could be changed."""
        return explanation.explain(self)

    def __str__(self) -> str:
        ending = "Converged" if self.converged else "Did not converge"
        return (
            f"{ending}: {explanation.verdict(self)}. "
            f"The residual went from {self.residual_norms[0]:.3e} to "
            f"{self.residual_norms[-1]:.3e} in {self.sub_iterations} sub-iterations and "
            f"{self.jacobian_assemblies} Jacobians (operator: {' > '.join(self.operators)}; "
            f"residual: {self.evaluator})."
        )


class ConvergenceError(RuntimeError):
    """A solve failed. Its record is in ``result``."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
