"""Pseudo-transient continuation: implicit steps of M·du/dt = -F(u), ever longer."""

import math

from dolfinx_aa.nonlinear.rescue.flow import Flow
from dolfinx_aa.nonlinear.rescue.path import Path, Point
from dolfinx_aa.nonlinear.strategies.rescue import Progress, Rescue
from dolfinx_aa.trace import Phase


class PseudoTime(Rescue):
    """M is the lumped mass. A step is kept if it contracts, and how well it does sets the next."""

    phase = Phase.PSEUDO_TIME

    def budget(self) -> int:
        return self.tuning.rescue.budgets.pseudo_time

    def follow(self, path: Path) -> Progress:
        tuning = self.tuning.rescue
        flow = Flow(self.problem, path, self._with_data(path))
        point, quickest_fall = flow.first, 0.1
        while True:
            step, rate = flow.step(point)
            length, trial, contraction = path.damped(point, step)
            is_linear = contraction < self.tuning.newton.fast
            is_amplified = rate < tuning.amplified * flow.shift and not is_linear
            if (length < 1 or is_amplified) and not point.miss:
                # The first step finds the time scale, which may be anything.
                most = math.inf if point is flow.first else 3
                flow.shift += min(max(1 / length - 1, 1), most) * max(abs(rate), flow.shift)
                quickest_fall = 0.5  # or it would soon be too long again
                continue
            point = trial
            yield point, length == 1 and self._is_near(contraction, flow.shift, rate)
            flow.shift *= min(max((contraction / tuning.contraction) ** 0.5, quickest_fall), 1.5)
            quickest_fall = max(0.7 * quickest_fall, 0.1)
            self._linearise(path, flow, point)

    def _linearise(self, path: Path, flow: Flow, point: Point) -> None:
        path.linearise(point)

    def _with_data(self, path: Path) -> Point:
        """A transient starts with its boundary values in place, unless that inverts cells."""
        point = path.at(path.first.x, 0.0)
        return point if math.isfinite(self.problem.ranks.norm(point.residual)) else path.first


class LocalTime(PseudoTime):
    """M is the Jacobian's diagonal, for coefficients that span many orders, as in a dry soil."""

    phase = Phase.LOCAL_TIME

    def budget(self) -> int:
        return self.tuning.rescue.budgets.local_time

    def _linearise(self, path: Path, flow: Flow, point: Point) -> None:
        path.linearise(point)
        flow.localise()
