"""Newton's steps, each to the least energy along it."""

import math

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear.rescue.flow import Flow
from dolfinx_aa.nonlinear.rescue.path import MOST_TRIES, Path, Point, Step
from dolfinx_aa.nonlinear.strategies.rescue import Progress, Rescue
from dolfinx_aa.trace import Phase


class Descent(Rescue):
    """The energy's slope along a step is F·step, so the energy itself is never needed.

    Unlike ‖F‖ it has no minimum at a fold, and is not thrown by a kink. A Jacobian that is
    singular or leads uphill is shifted.
    """

    phase = Phase.DESCENT

    def budget(self) -> int:
        return self.tuning.rescue.budgets.descent

    def follow(self, path: Path) -> Progress:
        flow = Flow(self.problem, path, path.first)
        point, doubts = flow.first, 0
        while doubts < self.tuning.rescue.budgets.unsymmetric:
            doubts += not path.is_symmetric()
            step, rate = flow.step(point, downhill=True)
            if point.miss:  # moving the boundary does work, so the energy need not fall
                length, point, contraction = path.damped(point, step)
                doubts += length < 10 * self.tuning.rescue.shortest
            else:
                _, full, contraction = path.tried(point, step)
                length, point = self._search(path, flow, point, step, full)
            yield point, length == 1 and self._is_near(contraction, flow.shift, rate)
            if length >= 1:
                flow.shift /= 10
            path.linearise(point)

    def _search(
        self, path: Path, flow: Flow, point: Point, step: Step, trial: Point
    ) -> tuple[float, Point]:
        """Bracket a zero of the slope, and bisect. ``trial`` is at the full step."""
        flat = -self.tuning.rescue.flat * flow.slope(step, point.residual)
        low, length, high = 0.0, 1.0, math.inf
        for _ in range(MOST_TRIES):
            slope = flow.slope(step, trial.residual)
            if abs(slope) < flat:
                return length, trial
            low, high = (length, high) if slope < 0 else (low, length)
            if high == math.inf:
                length *= 2
            elif low or slope < 300 * flat:
                length = (low + high) / 2
            else:  # it may be too long by many orders
                length /= 8
            trial = path.along(point, step, length)
        raise Breakdown
