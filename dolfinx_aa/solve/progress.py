"""Measures a run of sub-iterations with one operator, and estimates the error that remains."""

import math

import numpy as np

from dolfinx_aa.anderson.accelerator import Anderson
from dolfinx_aa.operators import Operator
from dolfinx_aa.operators.linear import FormMatrix
from dolfinx_aa.system.layout import Layout
from dolfinx_aa.system.system import Iterate

_RATE_WINDOW = 3
_SLOWEST_RATE = 1 - 1e-4
_RESCALE_RATIO = 100.0


class Progress:
    """Norms are by field. A merit is the norm of a step with each field scaled to its own size.

    Attributes:
        residual: ‖F‖ at the last iterate.
        size: ‖x‖.
        moved: ‖x - x₀‖, from the start of the solve.
        taken: The norm of the update that led to it.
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
        self.residual = self.size = self.moved = self.taken = np.zeros(layout.count)
        self.errors = np.full(layout.count, np.inf)
        self.norm_ratio, self.taken_in_norm, self.moved_in_norm = 1.0, 0.0, 0.0
        self.steps: list[np.ndarray] = []
        self.merits: list[float] = []
        self.residual_norms: list[float] = []
        self.best: Iterate | None = None
        self._scales = np.ones(layout.count)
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

    def measure(self, point: Iterate, step: np.ndarray, anderson: Anderson) -> np.ndarray:
        """Take in an iterate and its plain step, in one reduction that Anderson shares.

        Returns:
            Anderson's inner products.
        """
        layout = self._layout
        if layout.count > 1 and self._weights is None:
            self._set_scales(np.maximum(*layout.norms(point.x, step)))
        last_x, last_step = self._last or (point.x, step)
        update, moved = point.x - last_x, point.x - self._start
        vectors = point.residual, point.x, moved, update, step, step - last_step
        local = [layout.local_squares(vector) for vector in vectors]
        if self._norm is not None:
            local.append(np.array([np.vdot(v, self._norm.times(v)) for v in (step, update, moved)]))
        products = anderson.local_products(step if self._weights is None else step * self._weights)
        sums = layout.ranks.sum(np.concatenate([*local, products]))

        shared = len(sums) - len(products)
        norms = np.sqrt(np.abs(sums[:shared]))
        by_field = norms[: len(vectors) * layout.count].reshape(len(vectors), -1)
        self.residual, self.size, self.moved, self.taken, steps, changes = by_field
        in_norm = norms[-3:] if self._norm else map(_length, (steps, self.taken, self.moved))
        step_in_norm, self.taken_in_norm, self.moved_in_norm = in_norm
        self.norm_ratio = step_in_norm / _length(steps) if steps.any() else 1.0
        self._last = point.x, step
        self._record(point, steps, changes)
        return sums[shared:]

    def rescaled(self) -> bool:
        """If a field has outgrown its scale, weigh the fields afresh and say so."""
        if self._weights is None or not np.any(self.size > _RESCALE_RATIO * self._scales):
            return False
        self._set_scales(np.maximum(self.size, self._scales))
        self.merits = [_length(steps / self._scales) for steps in self.steps]
        return True

    def _set_scales(self, sizes: np.ndarray) -> None:
        largest = sizes.max() if sizes.max() > 0 else 1.0
        self._scales = np.where((sizes > 0) & ~still_noise(self._noise, sizes), sizes, largest)
        weights = (largest / self._scales)[self._layout.labels]
        self._weights = weights.astype(np.finfo(self._layout.dtype).dtype)

    def _record(self, point: Iterate, steps: np.ndarray, changes: np.ndarray) -> None:
        merit = _length(steps / self._scales)
        self.residual_norms.append(_length(self.residual))
        if not math.isfinite(merit + self.residual_norms[-1]):
            merit = math.inf
        if self.best is None or merit < min(self.merits):
            self.best = point
        self.merits.append(merit)
        self.steps.append(steps)
        if merit == math.inf:
            self.errors = np.full_like(steps, np.inf)
            return

        operator, change = self._operator, _length(changes / self._scales)
        if change > 1e3 * self._layout.eps * _length(self.size / self._scales):
            operator.amplification = max(
                operator.amplification, _length(self.taken / self._scales) / change
            )
        self.errors = operator.amplification * steps
        if window := min(_RATE_WINDOW, self.iterations):
            # A stall also takes small steps; what remains is the sum of all the steps to come.
            mean = np.nan_to_num(steps / self.steps[-1 - window]) ** (1 / window)
            rate = np.minimum(mean, _SLOWEST_RATE)
            self.errors = np.maximum(self.errors, steps / (1 - rate))


def still_noise(noise: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Those fields, once found to hold only rounding error, that have not grown since."""
    return noise & (sizes <= 1e-8 * sizes.max())


def _length(norms: np.ndarray) -> float:
    return math.hypot(*norms.tolist())
