"""Where Newton's step from a point would land, given the root, for the price of one residual.

With d the way to the root, F(x + td) = F(x) + tJd + t²Q to second order. Newton's step from x
then misses the root by J⁻¹Q, and leaves the residual Q. If that is a strong contraction, Newton
would have gone on to this root and to no other.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.progress import length
from dolfinx_aa.nonlinear.window import Accelerator
from dolfinx_aa.preconditioners.base import Preconditioner
from dolfinx_aa.problem.problem import Iterate, Problem


class Landing(NamedTuple):
    """One step of Newton's, as predicted.

    Attributes:
        before: ‖F‖ and the distance from the root, where it starts.
        after: The same where it ends.
        local: The largest factor by which it changes the error in any one entry.
    """

    before: np.ndarray
    after: np.ndarray
    local: float

    @property
    def contraction(self) -> float:
        """The factor on ‖F‖; infinite if F is not finite on the way."""
        factor = self.after[0] / self.before[0] if self.after[0] else 0.0
        return float(factor) if factor < math.inf else math.inf

    @property
    def worst(self) -> float:
        """The larger of the two factors."""
        return max(self.contraction, self.local)


class Curvature:
    """Predicts Newton's steps towards one root, each from the end of the one before.

    Args:
        problem: The problem.
        preconditioner: Stands in for the Jacobian.
        anderson: A window that is free to use.
        start: Newton's iterate.
        root: The root that was found.
        floors: The rounding error in each field of a step.
        noise: That in ‖F‖, if it is known.
        carried: An earlier solve's first landing, to be scaled in place of a measurement.

    Attributes:
        landings: Those predicted so far.
        is_carried: Whether the first of them is an earlier solve's.
        is_refined: Whether the last of them was solved for with the true Jacobian.
    """

    def __init__(
        self,
        problem: Problem,
        preconditioner: Preconditioner,
        anderson: Accelerator,
        start: Iterate,
        root: Iterate,
        floors: np.ndarray,
        noise: float,
        carried: Landing | None,
    ) -> None:
        self._problem, self._preconditioner, self._anderson = problem, preconditioner, anderson
        self._root, self._stretch = root, 0.0
        self._floors, self._noise = (2 * v / tuning.CURVATURE_PROBE for v in (floors, noise))
        self.landings: list[Landing] = []
        self.is_refined, self._error = False, root.x
        self._first = start
        if carried is not None:
            before = np.linalg.norm(
                problem.layout.norms(start.newton_residual, root.x - start.newton_x), axis=1
            )
            growth = before / carried.before
            self.landings = [Landing(before, carried.after * growth**2, carried.local * growth[1])]
        self.is_carried = bool(self.landings) and self.landings[0].worst < tuning.CARRIED_CURVATURE
        if not self.is_carried:
            self.measure()

    def measure(self) -> None:
        """Find the first landing from F itself."""
        self.landings, self.is_carried = [], False
        self._land(self._first)

    def is_small(self) -> bool:
        """Whether Newton would reach this root."""
        first = self.landings[0]
        if first.worst < tuning.SURE_CURVATURE:
            return True
        if not first.contraction < tuning.LARGEST_CURVATURE:
            return False
        self.extend()
        first, second = self.landings
        # The first step may disturb a field that hardly changes. The second must then undo that.
        limit = tuning.LARGEST_CURVATURE ** (1 if first.local < tuning.LARGEST_CURVATURE else 2)
        is_undone = second.worst < limit
        return first.contraction < tuning.LARGEST_CURVATURE and is_undone

    def refine(self) -> None:
        """Solve for the last landing with the Jacobian itself, by differences, where P stood in."""
        problem, anderson, last = self._problem, self._anderson, self.landings[-1]
        was_refined, self.is_refined = self.is_refined, True
        if was_refined or not 0 < last.after[1] < math.inf:
            return
        layout, error = problem.layout, self._error
        scales = np.maximum(*layout.norms(self._way, error)) + self._floors
        weights = layout.spread(scales.max() / np.where(scales > 0, scales, scales.max()))
        anderson.restart()
        for _ in range(tuning.REFINEMENTS):
            nudge = tuning.CURVATURE_PROBE**2 * last.before[1] / (problem.ranks.norm(error) or 1.0)
            defect = problem.response(self._start, error, nudge) - self._bend
            with problem.timing_operator():
                step = self._preconditioner.apply(problem, defect, tuning.LOOSEST_FORCING)
            step[problem.constrained] = 0
            products = anderson.local_products(step, weights if layout.count > 1 else None)
            before, error = error, anderson.advance(error + step, problem.ranks.sum(products))
            change, size = map(length, layout.norms(error - before, error) / (scales + 1e-300))
            stretch = self._stretch if self._preconditioner.is_diagonal else 1.0
            if not change * max(stretch, 1.0) > tuning.LOOSEST_FORCING * size:
                break
        self.landings[-1] = self._landing(last.before, last.after[0], error)

    def extend(self) -> None:
        """Go where the last step lands, and predict one more."""
        self.refine()
        self._land(self._problem.evaluate(self._root.x + self._error))
        last, new = self.landings[-2:]
        self.landings[-2] = last._replace(after=new.before)

    def _land(self, start: Iterate) -> None:
        problem, root, t = self._problem, self._root, tuning.CURVATURE_PROBE
        self._way = way = root.x - start.newton_x
        self._start = start if start.origin is None else problem.evaluate(start.origin)
        bend = problem.evaluate(start.newton_x + t * way).residual
        self._bend = bend = (t * root.residual + (1 - t) * self._start.residual - bend) / (
            t - t * t
        )
        bend[problem.constrained] = 0
        residual, distances, left = problem.layout.norms(start.newton_residual, way, bend)
        before, norm = np.array([length(residual), length(distances)]), length(left)
        self.is_refined = False
        if self._noise < norm < math.inf:
            landing = self._landing(before, norm, self._solve(bend, start.residual, distances))
        else:
            size = 0.0 if norm <= self._noise else math.inf
            self._error, landing = np.zeros_like(way), Landing(before, np.full(2, size), size)
        self.landings.append(landing)

    def _landing(self, before: np.ndarray, norm: float, error: np.ndarray) -> Landing:
        problem, layout = self._problem, self._problem.layout
        error[problem.constrained], self._error = 0, error
        # An entry is measured against its own change, and against its value up to the field's.
        scales = np.abs(self._way)
        largest = layout.largest(scales)[0]
        scales += np.minimum(np.abs(self._root.x), layout.spread(largest))
        scales += layout.spread(tuning.LOCAL_FLOOR * largest + self._floors)
        local = problem.ranks.max(np.fmax(np.abs(error) / scales, 0).max(initial=0.0))
        return Landing(before, np.array([norm, problem.ranks.norm(error)]), local)

    def _solve(self, bend: np.ndarray, residual: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """About J⁻¹·bend. A cheap estimate is scaled by how far it falls short of the known way."""
        problem, preconditioner = self._problem, self._preconditioner
        with problem.timing_operator():
            step = preconditioner.estimate(problem, bend)
            if step is None:
                return -preconditioner.apply(problem, bend, tuning.LOOSEST_FORCING)
            if not self._stretch:
                known = preconditioner.estimate(problem, residual)
                assert known is not None
                shares = problem.layout.norms(known)[0] / np.maximum(distances, self._floors)
                self._stretch = 1 / (float(np.fmax(shares, 0).max()) or 1.0)
        return step * -self._stretch
