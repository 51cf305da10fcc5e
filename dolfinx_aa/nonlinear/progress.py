"""Measures a run of sub-iterations with one preconditioner, and estimates the error left."""

import math

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.window import Accelerator
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Iterate


class Progress:
    """Norms are by field. A merit is the norm of a step with each field scaled to its own change.

    Args:
        layout: Of the unknowns.
        start: Where the solve began.
        first_norm: ‖F‖ there.
        amplification: That of the preconditioner, as far as it is known.
        compliance: The largest step in each field, for a unit of ‖F‖, that is known.
        norm: The user's norm for increments, if any.

    Attributes:
        size: ‖x‖ at the last iterate.
        moved: ‖x - x₀‖, from the start of the solve.
        residual: ‖F‖ there.
        step: The size of its plain step.
        errors: The estimated ‖x - x*‖.
        amplification: The largest ‖Δx‖/‖Δ(P⁻¹F)‖ seen.
        norm_ratio: The user's norm of the last step, over its Euclidean norm.
        merits: One for each iterate of this run.
        best: The iterate of least merit, and its ‖F‖.
    """

    def __init__(
        self,
        layout: Layout,
        start: np.ndarray,
        first_norm: float,
        amplification: float,
        compliance: np.ndarray,
        norm: FormMatrix | None,
    ) -> None:
        self._layout, self._start, self._norm = layout, start, norm
        self.amplification, self._first_norm = amplification, first_norm
        self.size = self.moved = self.residual = np.zeros(layout.count)
        self.errors = self.step = np.full(layout.count, np.inf)
        self.norm_ratio, self.taken_in_norm, self.moved_in_norm = 1.0, 0.0, 0.0
        self.merits: list[float] = []
        self.best: tuple[Iterate, float] | None = None
        self.compliance = compliance
        self._steps: list[np.ndarray] = []
        self._scales = self._field_weights = np.ones(layout.count)
        self._weights: np.ndarray | None = None
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def iterations(self) -> int:
        """Updates made in this run."""
        return len(self.merits) - 1

    def contraction(self, window: int) -> float:
        """The merit's mean factor over the last ``window`` iterations."""
        window = min(window, self.iterations)
        before = self.merits[-1 - window]
        return (self.merits[-1] / before) ** (1 / window) if window and before > 0 else 1.0

    def extrapolate(self, point: Iterate) -> None:
        """Take in a new iterate before its step is known: the errors fall as F has."""
        before, (self.residual,) = self.residual, self._layout.norms(point.residual)
        factor = np.fmax(self.residual / before, 0).max()
        # F can fall faster than the error, whose last rate is then the better guide.
        factor = max(factor, min(self.contraction(1), factor**0.5))
        self.errors, self.step = self.errors * factor, np.full_like(self.step, np.inf)

    def measure(
        self,
        point: Iterate,
        step: np.ndarray,
        inexactness: float,
        anderson: Accelerator,
        noise: np.ndarray,
    ) -> np.ndarray | None:
        """Take in an iterate and its plain step, in one reduction that Anderson shares.

        Args:
            point: The iterate.
            step: Its plain step.
            inexactness: The share of F that the solve for that step left over.
            anderson: The accelerator.
            noise: The rounding error in each field of a step.

        Returns:
            Anderson's inner products, or None if the weights have changed under its window.
        """
        layout = self._layout
        if layout.count > 1 and self._weights is None:
            moved, size = layout.norms(point.x - self._start, step)
            self._set_scales(_scales(moved, size, noise))
        last_x, last_step = self._last or (point.x, step)
        self._last = point.x, step
        pairs = [(point.residual, None), (point.x, last_x), (step, last_step), (step, None)]
        # Sizes settle after a few iterations, and a pass over a vector is not free.
        sizing = self._norm is not None or not (self.errors < tuning.SETTLED * self.moved).all()
        if sizing:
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
        if sizing:
            self.size, self.moved = sizes
            self.moved_in_norm = length(self.moved)
        if self._norm is None:
            self.taken_in_norm = length(taken)
        else:
            step_in_norm, self.taken_in_norm, self.moved_in_norm = norms[by_field:].tolist()
            self.norm_ratio = step_in_norm / length(self.step) if self.step.any() else 1.0
        floors = np.maximum(noise, layout.eps * self.size)
        dx, df, floor = (length(v * self._field_weights) for v in (taken, change, floors))
        if df > tuning.RESCALE_RATIO * floor:
            self.amplification = max(self.amplification, dx / df)
        rescaled = self._weights is not None and self._rescale(noise)
        self._record(point, inexactness)
        return None if rescaled else sums[shared:]

    def _rescale(self, noise: np.ndarray) -> bool:
        """If a field has outgrown its scale, as one that starts from zero will, weigh afresh."""
        scales = _scales(self.moved, self.step, noise)
        if not (scales > tuning.RESCALE_RATIO * self._scales).any() or np.isinf(scales).any():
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

    def _record(self, point: Iterate, inexactness: float) -> None:
        merit, norm = length(self.step / self._scales), length(self.residual)
        if not math.isfinite(merit + norm):
            merit = math.inf
        if self.best is None or merit < min(self.merits):
            self.best = point, norm
        self.merits.append(merit)
        self._steps.append(self.step)
        factor: float | np.ndarray = self.amplification
        if window := min(tuning.RATE_WINDOW, self.iterations):
            # A stall also takes small steps; what remains is the sum of all the steps to come.
            rate = (self.step / self._steps[-1 - window]) ** (1 / window)
            factor = np.maximum(factor, 1 / (1 - np.fmin(rate, tuning.SLOWEST_RATE)))
        if inexactness and norm:
            # What a Krylov solve leaves over may lie in the softest mode that has been seen.
            seen = np.maximum(self.step / norm, self.moved / self._first_norm)
            self.compliance = np.fmax(self.compliance, seen)
            factor = factor + np.fmax(inexactness * norm * self.compliance / self.step, 0)
        self.errors = factor * self.step if merit < math.inf else np.full_like(self.step, np.inf)


def _scales(moved: np.ndarray, step: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Weighed by these, all fields reach their target at about the same merit."""
    return np.maximum(np.maximum(moved, step), noise / tuning.ACCURACY)


def length(norms: np.ndarray) -> float:
    """The norm of the whole, from those of its fields."""
    return math.hypot(*norms.tolist())
