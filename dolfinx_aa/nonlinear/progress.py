"""Measures a run of sub-iterations with one operator, and estimates the error that remains."""

import math

import numpy as np

from dolfinx_aa.nonlinear.window import Accelerator
from dolfinx_aa.preconditioners import Operator
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.system import Iterate

_RATE_WINDOW = 3
_SLOWEST_RATE = 1 - 1e-4
_RESCALE_RATIO = 100.0
_SETTLED = 1e-3


class Progress:
    """Norms are by field. A merit is the norm of a step with each field scaled to its own size.

    Attributes:
        size: ‖x‖ at the last iterate.
        moved: ‖x - x₀‖, from the start of the solve.
        errors: The estimated ‖x - x*‖.
        norm_ratio: The user's norm of the last step, over its Euclidean norm.
        merits: One for each iterate of this run.
        best: The iterate of least merit.
    """

    def __init__(
        self,
        layout: Layout,
        operator: Operator,
        start: np.ndarray,
        noise: np.ndarray,
        norm: FormMatrix | None,
    ) -> None:
        self._layout, self._operator, self._start = layout, operator, start
        self._noise, self._norm = noise, norm
        self.size = self.moved = np.zeros(layout.count)
        self.size_norm = 0.0
        self.errors = np.full(layout.count, np.inf)
        self.norm_ratio, self.taken_in_norm, self.moved_in_norm = 1.0, 0.0, 0.0
        self.steps: list[np.ndarray] = []
        self.merits: list[float] = []
        self.residual_norms: list[float] = []
        self.best: Iterate | None = None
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
        return (self.merits[-1] / before) ** (1 / window) if before > 0 else 1.0

    def iterations_since_best(self) -> int:
        """How long the merit has gone without a new low."""
        return self.iterations - self.merits.index(min(self.merits))

    def measure(self, point: Iterate, step: np.ndarray, anderson: Accelerator) -> np.ndarray | None:
        """Take in an iterate and its plain step, in one reduction that Anderson shares.

        Returns:
            Anderson's inner products, or None if the weights have changed under its window.
        """
        layout = self._layout
        if layout.count > 1 and self._weights is None:
            self._set_scales(np.maximum(*layout.norms(point.x, step)))
        last_x, last_step = self._last or (point.x, step)
        self._last = point.x, step
        pairs = [(point.residual, None), (point.x, last_x), (step, last_step), (step, None)]
        # Sizes settle after a few iterations, and a pass over a vector is not free.
        sizing = self._norm is not None or not (self.errors <= _SETTLED * self.moved).all()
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
        residual, taken, change, steps, *sizes = norms[:by_field].reshape(len(pairs), -1)
        if sizing:
            self.size, self.moved = sizes
            self.size_norm, self.moved_in_norm = length(self.size), length(self.moved)
        if self._norm is None:
            self.taken_in_norm = length(taken)
        else:
            step_in_norm, self.taken_in_norm, self.moved_in_norm = norms[by_field:].tolist()
            self.norm_ratio = step_in_norm / length(steps) if steps.any() else 1.0
        self.residual_norms.append(length(residual))
        weighted = length(taken * self._field_weights), length(change * self._field_weights)
        rescaled = self._rescale(steps)
        self._record(point, steps, weighted[0], 0.0 if rescaled else weighted[1])
        return None if rescaled else sums[shared:]

    def _rescale(self, steps: np.ndarray) -> bool:
        """If a field has outgrown its scale, as one that starts from zero will, weigh afresh."""
        sizes = np.maximum(self.size, steps)
        outgrown = self._weights is not None and (sizes > _RESCALE_RATIO * self._scales).any()
        if not outgrown or not np.isfinite(sizes).all():
            return False
        self._set_scales(np.maximum(sizes, self._scales))
        self._last = None
        self.merits = [length(earlier / self._scales) for earlier in self.steps]
        return True

    def _set_scales(self, sizes: np.ndarray) -> None:
        largest = sizes.max() if sizes.max() > 0 else 1.0
        self._scales = np.where((sizes > 0) & ~still_noise(self._noise, sizes), sizes, largest)
        self._field_weights = largest / self._scales
        real = np.finfo(self._layout.dtype).dtype
        self._weights = self._field_weights.astype(real).take(self._layout.labels)

    def _record(self, point: Iterate, steps: np.ndarray, taken: float, change: float) -> None:
        merit = length(steps / self._scales)
        if not math.isfinite(merit + self.residual_norms[-1]):
            merit = math.inf
        if self.best is None or merit < min(self.merits):
            self.best = point
        self.merits.append(merit)
        self.steps.append(steps)
        if merit == math.inf:
            self.errors = np.full_like(steps, np.inf)
            return

        operator = self._operator
        if change > 1e3 * self._layout.eps * self.size_norm:
            operator.amplification = max(operator.amplification, taken / change)
        factor = operator.amplification
        if window := min(_RATE_WINDOW, self.iterations):
            # A stall also takes small steps; what remains is the sum of all the steps to come.
            rate = np.fmin((steps / self.steps[-1 - window]) ** (1 / window), _SLOWEST_RATE)
            factor = np.maximum(factor, 1 / (1 - rate))
        self.errors = factor * steps


def still_noise(noise: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Those fields, once found to hold only rounding error, that have not grown since."""
    return noise & (sizes <= 1e-8 * sizes.max())


def length(norms: np.ndarray) -> float:
    """The norm of the whole, from those of its fields."""
    return math.hypot(*norms.tolist())
