"""The script's convergence test, and the accuracy that it stands for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dolfinx_aa.result import Reason
from dolfinx_aa.tuning.nonlinear import Accuracy

_NEWTON_SOLVER_RTOL = 1e-9  # what an absolute tolerance is taken to ask
_SWITCHED_OFF = 1e-20  # as PETSc's default atol of 1e-50 is


class Norms(NamedTuple):
    """What Newton's convergence tests read at one iteration."""

    iteration: int
    residual: float
    step: float
    solution: float
    first_residual: float
    first_step: float


@dataclass(frozen=True)
class Tolerances:
    """Meeting any one is enough; zero switches one off.

    Attributes:
        min_it: The first of Newton's iterations that may be accepted.
        residual_atol: On ‖F‖.
        residual_rtol: On ‖F‖, relative to that of the incoming u.
        rtol_is_per_step: Whether Newton reads that as relative to its first step instead, as
            `NewtonSolver` does.
        step_atol: On the step.
        step_rtol: On the step, relative to the first.
        step_stol: On the step, relative to ‖u‖.
        divergence: The growth of ‖F‖ at which Newton gives up.
    """

    min_it: int = 0
    residual_atol: float = 0.0
    residual_rtol: float = 0.0
    rtol_is_per_step: bool = False
    step_atol: float = 0.0
    step_rtol: float = 0.0
    step_stol: float = 0.0
    divergence: float = math.inf

    @cached_property
    def loosest_rtol(self) -> float:
        """The largest of the relative tolerances."""
        return max(self.residual_rtol, self.step_rtol, self.step_stol)

    @cached_property
    def rtol(self) -> float:
        """The error that Newton's own answer may have in a field, over its change."""
        return self.loosest_rtol or _NEWTON_SOLVER_RTOL

    def on_residual(self, reference: float) -> float:
        """The bound on ‖F‖."""
        return max(self.residual_atol, self.residual_rtol * reference)

    def on_step(self, first_step: float, solution: float) -> float:
        """The bound on the step."""
        return max(self.step_atol, self.step_rtol * first_step, self.step_stol * solution)

    def verdict(self, norms: Norms) -> Reason | None:
        """Newton's test. batch.c stops by the same."""
        if norms.iteration < self.min_it:
            return None
        if norms.iteration == 0:
            return Reason.CONVERGED_RESIDUAL if norms.residual < self.residual_atol else None
        reference = norms.first_step if self.rtol_is_per_step else norms.first_residual
        if norms.residual < self.on_residual(reference):
            return Reason.CONVERGED_RESIDUAL
        if norms.step < self.on_step(norms.first_step, norms.solution):
            return Reason.CONVERGED_INCREMENT
        return Reason.DIVERGED if norms.residual > self.divergence * norms.first_residual else None

    def slack(self, norms: Norms) -> tuple[float, Reason]:
        """The bound that is nearest to being met, over its norm: above one if it is met."""
        bound = self.on_residual(norms.first_residual)
        by_residual = bound / norms.residual if norms.residual else math.inf
        by_step = self.on_step(norms.first_step, norms.solution) / norms.step if norms.step else 0.0
        if by_residual > min(by_step, 1):
            return by_residual, Reason.CONVERGED_RESIDUAL
        return by_step, Reason.CONVERGED_INCREMENT

    def accuracy(self, tuning: Accuracy, first_norm: float, is_sensitive: bool) -> float:
        """The error that a sub-iterate may have in a field. Newton overshoots its tolerance."""
        accuracy = min(self.rtol, max(self.rtol**tuning.overshoot, tuning.usual))
        if (on_residual := self.on_residual(first_norm) / first_norm) > _SWITCHED_OFF:
            # A test on the step passes an iteration late, when the error is about its square.
            accuracy = min(accuracy, max(on_residual, max(self.step_rtol, self.step_stol) ** 2))
        return min(accuracy, tuning.usual * tuning.sensitive) if is_sensitive else accuracy

    def are_met_loosely(self, tuning: Accuracy, norms: Norms) -> bool:
        """Whether Newton has stopped visibly short of the root, as the script may rely on.

        `NewtonSolver` compares ‖F‖ with a step. In some units that passes before F has fallen.
        """
        if self.loosest_rtol**tuning.overshoot <= tuning.usual:
            return False
        return not self.residual_rtol or norms.residual <= self.on_residual(norms.first_residual)
