"""Decides when a sub-iterate is as accurate as Newton's answer would be.

Newton overshoots a tolerance that a linearly converging method only just meets, and one field
can hide another in a norm. So besides the script's own test, the estimated error of every field
must be small against that field's change in this solve.
"""

import math

import numpy as np

from dolfinx_aa.linear.base import InverseNorms, LinearSolver
from dolfinx_aa.nonlinear.checks import stiff_rows
from dolfinx_aa.nonlinear.checks.error_estimate import ErrorEstimate, length
from dolfinx_aa.nonlinear.checks.root import Forecast, RoundingLevels
from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.request import Status
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event


class StoppingTest:
    """The test of the sub-iterations with one P.

    Args:
        context: The solve's.
        state: Where they begin.
        solver: P.
        inverse_norms: What is known of it.
        accuracy: The error allowed in a field, over its change.

    Attributes:
        estimate: Their measurements.
        reduction: The factor by which the last iterate still had to improve.
        reason: The test of the script's that it met. None if it is accurate only in that no step
            can improve it.
    """

    def __init__(
        self,
        context: Context,
        state: State,
        solver: LinearSolver,
        inverse_norms: InverseNorms,
        accuracy: float,
    ) -> None:
        self._problem, self._request, self._plan, self._memory, self._history = context
        self.solver = solver
        self.estimate = ErrorEstimate(
            self._problem, state.start.x, state.first_norm, inverse_norms, self._memory.norm
        )
        self.reduction = min(accuracy * state.first_norm / (state.norm or 1.0), 1.0)
        self.reason: Reason | None = None
        self._entry = state
        self._accuracy = accuracy
        self._tuning = self._problem.tuning
        self._is_direct = solver.is_jacobian and not solver.linear_residual(self._problem, 0.0)
        self._rounding_measured_at: int | None = None
        self._earlier: list[tuple[np.ndarray, np.ndarray]] = []  # F and the step's size by field

    def leave(self, point: Iterate) -> None:
        """Remember an iterate that the iteration moves on from."""
        self._earlier.insert(0, (point.residual, self.estimate.step))
        del self._earlier[self._tuning.acceleration.window :]

    def judge(self, point: Iterate, step: np.ndarray | None) -> Event | None:
        """Whether the iteration has converged, as far as it can. ``step`` may be unknown."""
        estimate = self.estimate
        if not math.isfinite(length(estimate.residual)) or estimate.merits[-1] == math.inf:
            return Event.NOT_FINITE
        if point.origin is not None:
            return None
        slack, nearest = self._request.tolerances.slack(self._norms())
        if self._stops_early(slack, nearest):
            self.reason = nearest
            return Event.ACCURATE
        if step is not None:
            self._measure_rounding_if_needed(point)
        floors = self._floors()
        field_slack = estimate.slack(self._accuracy, floors)
        self.reduction = min(field_slack, slack)
        has_been_shown = bool(self._earlier) or point.x is self._history.last_finite
        if field_slack < 1 or not has_been_shown:
            return None

        self.reason = self._script_verdict(point, step)
        if self.reason and not self.reason.converged:
            return Event.REJECTED
        if self.reason is None and not (estimate.step <= floors).all():
            return None
        return Event.ACCURATE if self._is_borne_out(point, floors) else Event.FALSE_CONVERGENCE

    def forecast(self, state: State) -> Forecast:
        """Newton's steps towards the iterate that has been found accurate."""
        floors, steps = self._floors(), self.estimate.step
        rounding = RoundingLevels(floors, 0.0, 0.0)
        if (steps <= floors).all() and steps.any():
            rounding = RoundingLevels(floors, state.norm, length(steps))
        may_reuse = state.is_smooth and not state.steps_tried
        earlier = self._memory.count.reusable_step if may_reuse else None
        parts = self._problem, self.solver, self._memory.anderson
        return Forecast(*parts, state.newton, state.point, rounding, self._plan.rate, earlier)

    def _norms(self) -> Norms:
        """The iterate's, with its estimated error in place of a step."""
        estimate = self.estimate
        return Norms(
            iteration=max(self._entry.iterations + 1, self._request.tolerances.min_it),
            residual=length(estimate.residual),
            step=length(estimate.errors) * estimate.norm_ratio / self._tuning.accuracy.margin,
            solution=length(estimate.size),
            first_residual=self._entry.first_norm,
            first_step=estimate.moved_in_norm,
        )

    def _stops_early(self, slack: float, reason: Reason) -> bool:
        return not self.estimate.residual.any()

    def _script_verdict(self, point: Iterate, step: np.ndarray | None) -> Reason | None:
        norms = self._norms()
        if self._request.test is None:
            slack, nearest = self._request.tolerances.slack(norms)
            return nearest if slack > 1 else None
        if step is None:
            return None
        shown = step * (norms.step / (length(self.estimate.step) * self.estimate.norm_ratio or 1.0))
        return self._request.test(Status(norms, point.x, point.residual, shown))

    def _is_borne_out(self, point: Iterate, floors: np.ndarray) -> bool:
        """Whether F itself agrees that the error is small."""
        allowed = np.maximum(self._accuracy * self.estimate.moved, floors)
        nearby = self._tuning.stiff_rows.far * allowed
        earlier = [residual for residual, step in self._earlier if (step <= nearby).all()]
        bound = self._request.tolerances.on_residual(self._entry.first_norm)
        start = self._entry.start if length(self.estimate.residual) < bound else None
        return not stiff_rows.hide_error(self._problem, point, earlier, allowed, start)

    def _floors(self) -> np.ndarray:
        """The steps that are only rounding error. After a direct solve, F can show that too."""
        floors = self._memory.rounding.floors(self.estimate.size)
        return np.fmax(floors, self.estimate.step) if self._residual_is_noise() else floors

    def _residual_is_noise(self) -> bool:
        estimate = self.estimate
        is_known = self._is_direct and estimate.iterations > 0 and np.isfinite(estimate.step).all()
        return bool(is_known and (estimate.residual <= self._memory.rounding.residuals).all())

    def _measure_rounding_if_needed(self, point: Iterate) -> None:
        """To weigh the fields, to explain a stall, or because a verdict would rest on it."""
        estimate, rounding = self.estimate, self._memory.rounding
        if self._rounding_measured_at is None:
            is_noise = (estimate.step <= rounding.steps) | self._residual_is_noise()
            is_unfinished = estimate.errors > self._accuracy * estimate.moved
            is_needed = bool((is_noise & is_unfinished).any()) or self._has_stalled()
        else:
            age = estimate.iterations - self._rounding_measured_at
            is_needed = age > self._tuning.acceleration.window and self._has_stalled()
        if is_needed or (len(estimate.size) > 1 and rounding.is_outdated(estimate.size)):
            rounding.measure(self._problem, self.solver, point, estimate.size, self._is_direct)
            self._rounding_measured_at = estimate.iterations

    def _has_stalled(self) -> bool:
        """Whether the steps have stopped shrinking, at a level where rounding could explain it."""
        estimate, tuning = self.estimate, self._tuning
        slow = tuning.newton.slow if self.solver.is_diagonal else tuning.rounding.stalled
        if not (estimate.iterations and estimate.contraction(2) > slow):
            return False
        suspect = self._problem.layout.eps**tuning.rounding.suspect
        return (
            length(estimate.step) <= suspect * length(estimate.size)
            or length(estimate.residual) <= suspect * self._entry.first_norm
        )
