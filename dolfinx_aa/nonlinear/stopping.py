"""Decides when a sub-iterate is as accurate as Newton's answer would be.

Newton overshoots a tolerance that a linearly converging method only just meets, and one field
can hide another in a norm. So besides the script's own test, the estimated error of every field
must be small against that field's change in this solve.
"""

import math
from enum import Enum, auto

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.evidence import is_confirmed
from dolfinx_aa.nonlinear.progress import Progress, length
from dolfinx_aa.nonlinear.request import Norms, Request, Status
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason


class Signal(Enum):
    """Why a run ended. The loop decides what that means for the solve."""

    ACCURATE = auto()  # the script's test and ours are met
    ROUNDING = auto()  # no step can improve the iterate, whatever the script's test says
    STALE = auto()  # another P would be quicker
    MISLED = auto()  # P calls the iterate accurate, and F does not
    REJECTED = auto()  # by the user's test
    DIVERGED = auto()
    NOT_FINITE = auto()
    BREAKDOWN = auto()


class StoppingTest:
    """The test of one run.

    Args:
        solve: The solve.
        progress: The run's measurements.
        accuracy: The error allowed in a field, over its change.
        count: Newton's iterations so far.
        accepted: The test of the script's that has already been met, if any.

    Attributes:
        reduction: The factor by which the last iterate still had to improve.
        reason: The test of the script's that it met, if any.
    """

    def __init__(
        self, solve: Solve, progress: Progress, accuracy: float, count: int, accepted: Reason | None
    ) -> None:
        assert solve.memory.selector.current is not None
        self._solve, self._problem, self._request = solve, solve.problem, solve.request
        self._preconditioner, self._rounding = solve.memory.selector.current, solve.memory.rounding
        self._progress, self._accuracy, self._count = progress, accuracy, count
        self._accepted = self.reason = accepted
        self.reduction, self._first_step = accuracy, 0.0
        self._is_direct = self._preconditioner.is_jacobian and not self._preconditioner.leftover(
            solve.problem, 0.0
        )
        self._rounding_measured: int | None = None
        self._earlier: list[tuple[np.ndarray, np.ndarray]] = []  # F and the step's size by field

    def start(self, norm: float) -> None:
        """Expect a run from a point with this ‖F‖."""
        first = self._solve.history.residual_norms[0]
        self.reduction = min(self._accuracy * first / (norm or 1.0), 1.0)

    def leave(self, point: Iterate) -> None:
        """Remember an iterate that the run moves on from."""
        self._earlier.insert(0, (point.residual, self._progress.step))
        del self._earlier[tuning.RATE_WINDOW :]

    def judge(self, point: Iterate, step: np.ndarray | None) -> Signal | None:
        """Whether the run has converged, as far as it can."""
        progress, norm = self._progress, length(self._progress.residual)
        if not math.isfinite(norm) or progress.merits[-1] == math.inf:
            return Signal.NOT_FINITE
        if point.origin is not None:
            return None
        script, reason = _script_reduction(
            self._request, progress, self._solve.history.residual_norms[0]
        )
        if norm == 0 or (self._solve.stops_plainly and self._meets_plain_test(script, reason)):
            self.reason = reason
            return Signal.ACCURATE
        if step is not None:
            self._measure_rounding_if_needed(point)
        floors = self.floors()
        fields = _field_reduction(progress, self._accuracy, floors)
        script = math.inf if self._accepted else script
        self.reduction = min(fields, script)
        at_rounding = bool((progress.step <= floors).all())
        if fields < 1 or not (self._earlier or point.x is self._solve.history.last_finite):
            return None

        if self._request.test is not None and not self._accepted:
            verdict = self._ask_user(point, step) if step is not None else None
            if verdict and not verdict.converged:
                return Signal.REJECTED
            self.reason = verdict
        else:
            self.reason = self._accepted or (reason if script > 1 else None)
        if self._solve.stops_plainly:
            self.reason = None
        if not (self.reason or at_rounding):
            return None
        allowed = np.maximum(self._accuracy * progress.moved, floors)
        earlier = [F for F, step in self._earlier if (step <= tuning.NEARBY * allowed).all()]
        has_fallen = norm < self._request.residual_tolerance(self._solve.history.residual_norms[0])
        start = self._solve.start if has_fallen else None
        if not is_confirmed(self._problem, point, earlier, allowed, start):
            return Signal.MISLED if self._solve.memory.selector.has_jacobian else None
        return Signal.ACCURATE if self.reason else Signal.ROUNDING

    def floors(self) -> np.ndarray:
        """The steps that are only rounding error. After a direct solve, F can show that too."""
        floors = self._rounding.floors(self._progress.size)
        return np.fmax(floors, self._progress.step) if self._residual_is_noise() else floors

    def _residual_is_noise(self) -> bool:
        progress = self._progress
        is_known = self._is_direct and progress.iterations > 0 and np.isfinite(progress.step).all()
        return bool(is_known and (progress.residual <= self._rounding.residuals).all())

    def _meets_plain_test(self, script: float, reason: Reason) -> bool:
        """The published iteration's test, on the residual or on the increment as they are."""
        progress = self._progress
        if reason is Reason.CONVERGED_RESIDUAL and script > 1:
            return True
        if not progress.iterations:
            return False
        self._first_step = self._first_step or progress.taken_in_norm
        # Anderson's own step can vanish far from the root, so the plain step must be small too.
        increment = max(progress.taken_in_norm, length(progress.step) * progress.norm_ratio)
        return increment < self._request.step_tolerance(self._first_step, length(progress.size))

    def _ask_user(self, point: Iterate, step: np.ndarray) -> Reason | None:
        """Put the iterate to the user's test, with its estimated error for the increment."""
        assert self._request.test is not None
        progress, history = self._progress, self._solve.history
        error = length(progress.errors) / tuning.INCREMENT_MARGIN
        norms = Norms(
            max(self._count + 1, self._request.min_it),
            length(progress.residual),
            error,
            length(progress.size),
            history.residual_norms[0],
            length(progress.moved),
        )
        shown = step * (error / (length(progress.step) or 1.0))
        return self._request.test(Status(norms, point.x, point.residual, shown))

    def _measure_rounding_if_needed(self, point: Iterate) -> None:
        """To weigh the fields, to explain a stall, or because a verdict would rest on it."""
        progress, rounding = self._progress, self._rounding
        if self._rounding_measured is None:
            is_noise = (progress.step <= rounding.steps) | self._residual_is_noise()
            is_unfinished = progress.errors > self._accuracy * progress.moved
            is_needed = bool((is_noise & is_unfinished).any()) or self._has_stalled()
        else:
            is_due = progress.iterations >= self._rounding_measured + tuning.ROUNDING_INTERVAL
            is_needed = is_due and self._has_stalled()
        if is_needed or (len(progress.size) > 1 and rounding.is_outdated(progress.size)):
            rounding.measure(
                self._problem, self._preconditioner, point, progress.size, self._is_direct
            )
            self._rounding_measured = progress.iterations

    def _has_stalled(self) -> bool:
        """Whether the steps have stopped shrinking, at a level where rounding could explain it."""
        progress, suspect = self._progress, self._problem.layout.eps**tuning.ROUNDING_SUSPECT
        slow = tuning.WANDERING if self._preconditioner.is_diagonal else tuning.STALLED
        return (
            progress.iterations > 0
            and progress.contraction(2) > slow
            and (
                length(progress.step) <= suspect * length(progress.size)
                or length(progress.residual) <= suspect * self._solve.history.residual_norms[0]
            )
        )


def _field_reduction(progress: Progress, accuracy: float, floors: np.ndarray) -> float:
    """The factor by which the worst field must still improve; 1 or more if none must."""
    by_change = accuracy * progress.moved / progress.errors
    by_rounding = floors / progress.step
    # 0/0 is a field with no error.
    return float(np.fmin(np.fmax(by_change, by_rounding), np.inf).min()) if progress.merits else 0.0


def _script_reduction(
    request: Request, progress: Progress, first_norm: float
) -> tuple[float, Reason]:
    """The same for the script's tolerances, and the one of them that is nearest to being met."""
    norm, error = length(progress.residual), length(progress.errors) * progress.norm_ratio
    by_residual = request.residual_tolerance(first_norm) / norm if norm else math.inf
    tolerance = request.step_tolerance(progress.moved_in_norm, length(progress.size))
    by_step = tuning.INCREMENT_MARGIN * tolerance / error if error else 0.0
    if by_residual > min(by_step, 1):
        return by_residual, Reason.CONVERGED_RESIDUAL
    return by_step, Reason.CONVERGED_INCREMENT
