"""Measures the sub-iterations with one P, and estimates the error left."""

import math

import numpy as np

from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linear.base import InverseNorms
from dolfinx_aa.linear.petsc import FormMatrix
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem


class ErrorEstimate:
    """Norms are by field. A merit is the norm of a step with each field scaled to its own change.

    Args:
        problem: The problem.
        start: Where the solve began.
        first_norm: ‖F‖ there.
        inverse_norms: What is known of P. The attribute adds what has been seen since.
        norm: The user's norm for increments, if any.

    Attributes:
        size: ‖x‖ at the last iterate.
        moved: ‖x - x₀‖, from the start of the solve.
        residual: ‖F‖ there.
        step: The size of its plain step.
        errors: The estimated ‖x - x*‖.
        norm_ratio: The user's norm of the last step, over its Euclidean norm.
        taken_in_norm: The last update of x, in the user's norm.
        moved_in_norm: x - x₀ in that norm.
        merits: One for each iterate.
        best: The iterate of least merit, and its ‖F‖.
    """

    def __init__(
        self,
        problem: Problem,
        start: np.ndarray,
        first_norm: float,
        inverse_norms: InverseNorms,
        norm: FormMatrix | None,
    ) -> None:
        layout = self._layout = problem.layout
        self.inverse_norms = inverse_norms
        self.size = self.moved = self.residual = np.zeros(layout.count)
        self.errors = self.step = np.full(layout.count, np.inf)
        self.norm_ratio = 1.0
        self.taken_in_norm = self.moved_in_norm = 0.0
        self.merits: list[float] = []
        self.best: tuple[Iterate, float] | None = None
        self._tuning = problem.tuning
        self._start = start
        self._first_norm = first_norm
        self._norm = norm
        self._steps: list[np.ndarray] = []
        self._scales = self._field_weights = np.ones(layout.count)
        self._weights: np.ndarray | None = None
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def iterations(self) -> int:
        """Updates made with this P."""
        return len(self.merits) - 1

    def contraction(self, window: int) -> float:
        """The merit's mean factor over the last ``window`` iterations."""
        window = min(window, self.iterations)
        before = self.merits[-1 - window]
        return (self.merits[-1] / before) ** (1 / window) if window and before > 0 else 1.0

    def has_diverged(self, patience: int) -> bool:
        """Whether the steps have blown up, or have set no new low for too long."""
        best = min(self.merits)
        has_blown_up = self.merits[-1] > self._tuning.acceleration.blow_up * best
        return has_blown_up or self.iterations - self.merits.index(best) > patience

    def slack(self, accuracy: float, floors: np.ndarray) -> float:
        """The allowed error over the estimated one, in the worst field. ``floors`` are steps."""
        by_change = accuracy * self.moved / self.errors
        by_rounding = floors / self.step
        return float(np.fmin(np.fmax(by_change, by_rounding), np.inf).min())  # 0/0 is no error

    def extrapolate(self, point: Iterate) -> None:
        """Take in a new iterate before its step is known: the errors fall as F has."""
        before = self.residual
        self.residual = self._layout.norms(point.residual)[0]
        factor = np.fmax(self.residual / before, 0).max()
        # F can fall faster than the error, whose last rate is then the better guide.
        factor = max(factor, min(self.contraction(1), factor**0.5))
        self.errors = self.errors * factor
        self.step = np.full_like(self.step, np.inf)

    def measure(
        self,
        point: Iterate,
        step: np.ndarray,
        unsolved: float,
        anderson: Anderson,
        noise: np.ndarray,
    ) -> np.ndarray | None:
        """Take in an iterate and its plain step, in one reduction that Anderson shares.

        Args:
            point: The iterate.
            step: Its plain step.
            unsolved: The share of F that the solve for that step left over.
            anderson: The accelerator.
            noise: The rounding error in each field of a step.

        Returns:
            Anderson's inner products, or None if the weights have changed under its window.
        """
        layout = self._layout
        if layout.count > 1 and self._weights is None:
            moved, size = layout.norms(point.x - self._start, step)
            self._set_scales(self._scales_for(moved, size, noise))
        last_x, last_step = self._last or (point.x, step)
        self._last = point.x, step
        pairs = [(point.residual, None), (point.x, last_x), (step, last_step), (step, None)]
        # Sizes settle after a few iterations, and a pass over a vector is not free.
        needs_sizes = (
            self._norm is not None
            or not (self.errors < self._tuning.accuracy.hidden * self.moved).all()
        )
        if needs_sizes:
            pairs += [(point.x, None), (point.x, self._start)]
        local = [layout.local_distances(pairs)]
        if self._norm is not None:
            vectors = step, point.x - last_x, point.x - self._start
            local.append(np.array([np.vdot(v, self._norm.times(v)) for v in vectors]))
        products = anderson.local_products(step, self._weights)
        sums = layout.ranks.sum(np.concatenate([*local, products]))

        shared, by_field = len(sums) - len(products), len(local[0])
        norms = np.sqrt(np.abs(sums[:shared]))
        self.residual, taken, change, self.step, *sizes = norms[:by_field].reshape(len(pairs), -1)
        if needs_sizes:
            self.size, self.moved = sizes
            self.moved_in_norm = length(self.moved)
        if self._norm is None:
            self.taken_in_norm = length(taken)
        else:
            step_in_norm, self.taken_in_norm, self.moved_in_norm = norms[by_field:].tolist()
            self.norm_ratio = step_in_norm / length(self.step) if self.step.any() else 1.0
        floors = np.maximum(noise, layout.eps * self.size)
        dx, df, floor = (length(v * self._field_weights) for v in (taken, change, floors))
        if df > self._tuning.acceleration.rescale * floor:
            seen = max(self.inverse_norms.preconditioned, dx / df)
            self.inverse_norms = InverseNorms(seen, self.inverse_norms.jacobian)
        rescaled = self._weights is not None and self._rescale(noise)
        self._record(point, unsolved)
        return None if rescaled else sums[shared:]

    def _rescale(self, noise: np.ndarray) -> bool:
        """If a field has outgrown its scale, as one that starts from zero will, weigh afresh."""
        scales = self._scales_for(self.moved, self.step, noise)
        has_outgrown = scales > self._tuning.acceleration.rescale * self._scales
        if not has_outgrown.any() or np.isinf(scales).any():
            return False
        self._set_scales(np.maximum(scales, self._scales))
        self._last = None
        self.merits = [length(earlier / self._scales) for earlier in self._steps]
        return True

    def _set_scales(self, scales: np.ndarray) -> None:
        largest = scales.max() if scales.max() > 0 else 1.0
        self._scales = np.where(scales > 0, scales, largest)
        self._field_weights = largest / self._scales
        self._weights = self._layout.spread(self._field_weights)

    def _record(self, point: Iterate, unsolved: float) -> None:
        merit, norm = length(self.step / self._scales), length(self.residual)
        if not math.isfinite(merit + norm):
            merit = math.inf
        if self.best is None or merit < min(self.merits):
            self.best = point, norm
        self.merits.append(merit)
        self._steps.append(self.step)
        tuning = self._tuning.acceleration
        factor: float | np.ndarray = self.inverse_norms.preconditioned
        if window := min(tuning.window, self.iterations):
            # A stall also takes small steps; what remains is the sum of all the steps to come.
            rate = (self.step / self._steps[-1 - window]) ** (1 / window)
            factor = np.maximum(factor, 1 / (1 - np.fmin(rate, tuning.slowest_rate)))
        if unsolved and norm:
            # What a Krylov solve leaves over may lie in the softest mode that has been seen.
            seen = np.maximum(self.step / norm, self.moved / self._first_norm)
            seen = np.fmax(self.inverse_norms.jacobian, seen)
            self.inverse_norms = InverseNorms(self.inverse_norms.preconditioned, seen)
            factor = factor + np.fmax(unsolved * norm * seen / self.step, 0)
        self.errors = factor * self.step if merit < math.inf else np.full_like(self.step, np.inf)

    def _scales_for(self, moved: np.ndarray, step: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Weighed by these, all fields reach their target at about the same merit."""
        return np.maximum(np.maximum(moved, step), noise / self._tuning.accuracy.usual)


def length(norms: np.ndarray) -> float:
    """The norm of the whole, from those of its fields."""
    return math.hypot(*norms.tolist())
