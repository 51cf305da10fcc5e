"""Where Newton's step from a point would land, given the root, for the price of one residual.

With d the direction to the root, F(x + td) = F(x) + tJd + t²Q to second order. Newton's step from
x then misses the root by J⁻¹Q, and leaves the residual Q. If that is a strong contraction, Newton
would have gone on to this root and to no other.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linear.base import LinearSolver
from dolfinx_aa.nonlinear.checks.error_estimate import length
from dolfinx_aa.nonlinear.state import NewtonIterate
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem


class RoundingLevels(NamedTuple):
    """The rounding error at a root.

    Attributes:
        fields: In each field of a step.
        residual: In ‖F‖, if the iteration has come down to it; else zero.
        step: The same for the norm of a step.
    """

    fields: np.ndarray
    residual: float
    step: float


class PredictedStep(NamedTuple):
    """One step of Newton's.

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


class Forecast:
    """Predicts Newton's steps towards one root, each from the end of the one before.

    Args:
        problem: The problem.
        solver: Stands in for the Jacobian.
        anderson: An accelerator that is free to use.
        newton: The iterate that they start from.
        root: The root that was found.
        rounding: The rounding error there.
        rate: The linear contraction that damping or an inexact solve adds to each step.
        earlier: An earlier solve's first step, to be scaled in place of a measurement.

    Attributes:
        steps: Those predicted so far.
        is_reused: Whether the first of them is an earlier solve's.
        is_refined: Whether the last of them was solved for with the true Jacobian.
    """

    def __init__(
        self,
        problem: Problem,
        solver: LinearSolver,
        anderson: Anderson,
        newton: NewtonIterate,
        root: Iterate,
        rounding: RoundingLevels,
        rate: float = 0.0,
        earlier: PredictedStep | None = None,
    ) -> None:
        self.problem = problem
        self.newton = newton
        self.root = root
        self.rounding = rounding
        self.rate = rate
        self.is_refined = False
        self._solver = solver
        self._anderson = anderson
        self._tuning = problem.tuning.root
        self._floors = 2 * rounding.fields / self._tuning.probe
        self._stretch = 0.0  # what a cheap estimate of J⁻¹ falls short by
        # A step that was linear says nothing of one that may cross a kink.
        is_telling = earlier is not None and earlier.contraction > self._tuning.linear
        self.steps = [self._scaled(earlier)] if earlier and is_telling else []
        self.is_reused = bool(self.steps) and self.steps[0].worst < self._tuning.reusable
        if not self.is_reused:
            self.measure()

    def reaches_root(self) -> bool:
        """Whether Newton would."""
        limit = self._tuning.limit
        if self.steps[0].worst < self._tuning.sure:
            return True
        if not self.steps[0].contraction < limit:
            return False
        self.extend()
        first, second = self.steps
        # The first step may disturb a field that hardly changes. The second must then undo that.
        second_limit = limit if first.local < limit else limit**2
        return first.contraction < limit and second.worst < second_limit

    def least_error(self) -> float:
        """The share of its change that the first step leaves in the field where that is least."""
        first = self.steps[0]
        if self.is_reused or len(self.steps) > 1 or self.problem.layout.count == 1:
            return first.after[1] / first.before[1]
        errors, changes = self.problem.layout.norms(self._error, self._direction)
        return float((errors / changes)[changes > self._floors].min(initial=1.0))

    def measure(self) -> None:
        """Find the first step from F itself."""
        self.is_reused = False
        self.steps = [self._step_from(self.newton.point)]

    def extend(self) -> None:
        """Go where the last step lands, and predict one more."""
        self.refine()
        step = self._step_from(self.problem.evaluate(self.root.x + self._error))
        self.steps[-1:] = self.steps[-1]._replace(after=step.before), step

    def refine(self) -> None:
        """Solve for the last step with the Jacobian itself, by differences, where P stood in."""
        problem, layout, last = self.problem, self.problem.layout, self.steps[-1]
        needs_refining = not self.is_refined and 0 < last.after[1] < math.inf
        self.is_refined = True
        if not needs_refining:
            return
        error, rtol = self._error, problem.tuning.krylov.loosest
        scales = np.maximum(*layout.norms(self._direction, error)) + self._floors
        weights = layout.spread(scales.max() / np.where(scales > 0, scales, scales.max()))
        stretch = max(self._stretch, 1.0) if self._solver.is_diagonal else 1.0
        self._anderson.restart()
        for _ in range(self._tuning.refinements):
            nudge = self._tuning.probe**2 * last.before[1] / (problem.ranks.norm(error) or 1.0)
            defect = problem.response(self._start, error, nudge) - self._second_order
            step = problem.constraints.fill(self._solver.step(problem, defect, rtol))
            products = self._anderson.local_products(step, weights if layout.count > 1 else None)
            before = error
            error = self._anderson.advance(error + step, problem.ranks.sum(products))
            change, size = map(length, layout.norms(error - before, error) / (scales + 1e-300))
            if not change * stretch > rtol * size:
                break
        self.steps[-1] = self._step_with(error, last.before, last.after[0])

    def _scaled(self, earlier: PredictedStep) -> PredictedStep:
        start = self.newton.point
        norms = self.problem.layout.norms(start.newton_residual, self.root.x - start.newton_x)
        before = np.array([*map(length, norms)])
        growth = before / earlier.before
        return PredictedStep(before, earlier.after * growth**2, earlier.local * growth[1])

    def _step_from(self, start: Iterate) -> PredictedStep:
        problem, root, t = self.problem, self.root, self._tuning.probe
        self.is_refined = False
        self._direction = root.x - start.newton_x
        self._start = start if start.origin is None else problem.evaluate(start.origin)
        between = problem.evaluate(start.newton_x + t * self._direction).residual
        chord = t * root.residual + (1 - t) * self._start.residual
        self._second_order = problem.constraints.fill((chord - between) / (t - t * t))
        residual, distances, left = problem.layout.norms(
            start.newton_residual, self._direction, self._second_order
        )
        before, norm = np.array([length(residual), length(distances)]), length(left)
        noise = 2 * self.rounding.residual / t
        if noise < norm < math.inf:
            return self._step_with(self._solve(start.residual, distances), before, norm)
        self._error = np.zeros_like(root.x)
        size = 0.0 if norm <= noise else math.inf
        return PredictedStep(before, np.full(2, size), size)

    def _step_with(self, error: np.ndarray, before: np.ndarray, norm: float) -> PredictedStep:
        """The step that ends at this error, and at this ‖F‖."""
        problem, layout = self.problem, self.problem.layout
        self._error = problem.constraints.fill(error)
        # An entry is measured against its own change, and against its value up to the field's.
        scales = np.abs(self._direction)
        largest = layout.largest(scales)[0]
        scales += np.minimum(np.abs(self.root.x), layout.spread(largest))
        scales += layout.spread(problem.tuning.accuracy.hidden * largest + self._floors)
        local = problem.ranks.max(np.fmax(np.abs(error) / scales, 0).max(initial=0.0))
        return PredictedStep(before, np.array([norm, problem.ranks.norm(error)]), local)

    def _solve(self, residual: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """About J⁻¹Q. A cheap estimate is scaled by how far it falls short of the known root."""
        problem, solver = self.problem, self._solver
        with problem.timing_operator():
            estimate = solver.estimate(self._second_order)
            if estimate is None:
                return solver.solve(problem, self._second_order, problem.tuning.krylov.loosest)
            if not self._stretch:
                known = solver.estimate(residual)
                assert known is not None
                shares = problem.layout.norms(known)[0] / np.maximum(distances, self._floors)
                self._stretch = 1 / (float(np.fmax(shares, 0).max()) or 1.0)
        return estimate * self._stretch
