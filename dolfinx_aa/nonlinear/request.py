"""What the script asks of one solve."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.result import Reason


class Norms(NamedTuple):
    """What Newton's convergence tests read at one iteration."""

    iteration: int
    residual: float
    step: float
    solution: float
    first_residual: float
    first_step: float


class Status(NamedTuple):
    """One iterate, as a user's monitor or convergence test sees it.

    Attributes:
        norms: Its iteration and norms.
        x: The iterate.
        residual: F(x).
        step: The step that led to it, or None at the start.
    """

    norms: Norms
    x: np.ndarray
    residual: np.ndarray
    step: np.ndarray | None


LineSearch = Callable[
    [Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray, np.ndarray], np.ndarray | Reason
]
"""Given F, x, F(x) and Newton's step, returns the next x, or why Newton ends without one."""


class Request(NamedTuple):
    """Tolerances and hooks. Meeting any one tolerance is enough; zero switches one off.

    Attributes:
        max_it: Limit on Newton's iterations.
        min_it: The first of them that may be accepted.
        residual_atol: On ‖F‖.
        residual_rtol: On ‖F‖, relative to that of the incoming u.
        rtol_is_per_step: Whether Newton reads that as relative to its first step instead, as
            `NewtonSolver` does.
        step_atol: On the step.
        step_rtol: On the step, relative to the first.
        step_stol: On the step, relative to ‖u‖.
        divergence: The growth of ‖F‖ at which Newton gives up.
        linear_failures: The failed linear solves at which it does.
        damping: Factor on Newton's steps, and on the plain steps of a pinned operator.
        test: Replaces the tolerances: returns a reason to stop, or None.
        monitor: Told of each sub-iteration, and may give a reason to stop.
        line_search: Newton's, if it takes other than full steps.
        full_step_below: It is sure to take a full step that scales ‖F‖ by less than this,
        longest_step: and is no longer than this.
        is_watched: Whether the monitor may look at vectors, and not only at norms.
        raises: Whether a failure is an error.
        is_predictable: Whether Newton takes plain steps once it is near a root. If it does not,
            only its own iteration gives its count.
        update: Given an iterate and the proposed next one, returns the one to take.
    """

    max_it: int
    min_it: int = 0
    residual_atol: float = 0.0
    residual_rtol: float = 0.0
    rtol_is_per_step: bool = False
    step_atol: float = 0.0
    step_rtol: float = 0.0
    step_stol: float = 0.0
    divergence: float = math.inf
    linear_failures: float = math.inf
    damping: float = 1.0
    test: Callable[[Status], Reason | None] | None = None
    monitor: Callable[[Status], Reason | None] | None = None
    line_search: LineSearch | None = None
    full_step_below: float = math.inf
    longest_step: float = math.inf
    is_watched: bool = False
    raises: bool = True
    is_predictable: bool = True
    update: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    @property
    def numbers(self) -> tuple[float, ...]:
        """All from `min_it` to `divergence`, and the two bounds on a full step."""
        return *self[1:9], self.full_step_below, self.longest_step  # type: ignore[return-value]

    @property
    def loosest_rtol(self) -> float:
        """The largest of the relative tolerances."""
        return max(self.residual_rtol, self.step_rtol, self.step_stol)

    @property
    def is_loose(self) -> bool:
        """Whether Newton may stop visibly short of the root, and the script go on from there."""
        return self.loosest_rtol**tuning.OVERSHOOT > tuning.ACCURACY

    @property
    def wants_iterates(self) -> bool:
        """Whether the script is after Newton's own iterates, and not after a root."""
        is_one_step = self.max_it == 1 and not self.raises
        is_rough = self.test is None and self.loosest_rtol >= tuning.LOOSE_RTOL
        return is_one_step or is_rough or self.update is not None

    def residual_tolerance(self, reference: float) -> float:
        """The bound on ‖F‖."""
        return max(self.residual_atol, self.residual_rtol * reference)

    def is_met_loosely(self, norm: float, first: float) -> bool:
        """Whether an answer of Newton's, which took ‖F‖ from ``first`` to ``norm``, must stand.

        `NewtonSolver` compares ‖F‖ with a step. In some units that passes before F has fallen.
        """
        return self.is_loose and (not self.residual_rtol or norm <= self.residual_tolerance(first))

    def step_tolerance(self, first_step: float, solution: float) -> float:
        """The bound on the step."""
        return max(self.step_atol, self.step_rtol * first_step, self.step_stol * solution)

    def by_tolerances(self, norms: Norms) -> Reason | None:
        """Newton's own test."""
        if norms.iteration < self.min_it:
            return None
        if norms.iteration == 0:
            return Reason.CONVERGED_RESIDUAL if norms.residual < self.residual_atol else None
        reference = norms.first_step if self.rtol_is_per_step else norms.first_residual
        if norms.residual < self.residual_tolerance(reference):
            return Reason.CONVERGED_RESIDUAL
        if norms.step < self.step_tolerance(norms.first_step, norms.solution):
            return Reason.CONVERGED_INCREMENT
        return Reason.DIVERGED if norms.residual > self.divergence * norms.first_residual else None

    def verdict(self, status: Status) -> Reason | None:
        """The user's test if there is one, and else Newton's."""
        return self.test(status) if self.test else self.by_tolerances(status.norms)


def accuracy_for(request: Request, is_accepted: bool, is_sensitive: bool) -> float:
    """The error to allow in a field, over its change.

    Args:
        request: The script's tolerances.
        is_accepted: Whether this is Newton's own answer, which needs only the tolerance.
        is_sensitive: Whether later steps are likely to amplify an error.
    """
    tolerance = request.loosest_rtol or tuning.DEFAULT_RTOL
    if is_accepted:
        return tolerance
    accuracy = min(tolerance, max(tolerance**tuning.OVERSHOOT, tuning.ACCURACY))
    return min(accuracy, tuning.ACCURACY * tuning.SENSITIVE_ACCURACY) if is_sensitive else accuracy


def polished_accuracy(request: Request) -> float:
    """The same for Newton's own answer, where one step with its last Jacobian is the estimate."""
    return tuning.INCREMENT_MARGIN * accuracy_for(request, True, False)
