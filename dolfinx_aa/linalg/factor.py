"""Factors matrices of one sparsity pattern, and solves with the factor."""

import numpy as np

from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.fronts import Fronts

SOURCES = "linalg/fronts.c", "linalg/factor.c"
_WEAK_DIAGONAL = 1e-5  # of its row
_PADDING = 128  # more than factor.c writes past the end of a column or of the factor


class SingleLU:
    """LU in single precision, on one process. It pivots only within blocks of 16 unknowns.

    Args:
        native: Has the functions of `SOURCES`.
        size: Unknowns, at least one.
        rows: The row of each entry, as int32. Entries in the same place are summed.
        columns: Its column.
        values: Typical entries, which show where the diagonal is missing.
    """

    def __init__(
        self, native: Native, size: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        sizes, on_diagonal = np.abs(values), rows == columns
        diagonal = np.bincount(rows[on_diagonal], sizes[on_diagonal], size)
        is_weak = diagonal < _WEAK_DIAGONAL * np.bincount(rows, sizes, size)
        self._native = native
        self.fronts = fronts = Fronts(native, size, rows, columns, is_weak)
        rows, columns = fronts.position.take(rows), fronts.position.take(columns)
        owners = fronts.front_of.take(np.minimum(rows, columns))
        self._first_entry, self._by_front = native.buckets(owners, len(fronts.pivots))
        self._entries = rows.take(self._by_front), columns.take(self._by_front)
        self._plan = len(fronts.pivots), fronts.starts, fronts.unknowns, fronts.pivots
        self._probe = np.random.default_rng(0).uniform(-1, 1, size).astype(np.float32)
        self._factor = tuple(np.zeros((2, fronts.half_size + _PADDING), np.float32))

    def factorise(self, values: np.ndarray) -> float:
        """Factor the matrix with these single-precision entries.

        Returns:
            The largest error in solving for a known vector of unit size; NaN if it broke down.
        """
        fronts, size = self.fronts, len(self._probe)
        entries = *self._entries, values.take(self._by_front)
        self._row_sizes, self._column_sizes, image = np.zeros((3, size), np.float32)
        scales = self._row_sizes, self._column_sizes
        self._native("equilibrate", len(values), *entries, *scales, self._probe, image)

        widest = int(np.diff(fronts.starts).max()) + _PADDING
        indices = np.empty((3, size), np.int32)
        work = *indices, np.zeros(widest**2, np.float32), np.empty(fronts.stack_size, np.float32)
        self._native(
            "factorise",
            *self._plan,
            fronts.parent,
            self._first_entry,
            *entries,
            *work,
            *self._factor,
        )
        self._native("solve", *self._plan, *self._factor, image)
        return float(np.abs(image - self._probe).max())

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """A⁻¹·rhs, in the precision of ``rhs``."""
        scaled = rhs.take(self.fronts.order) / self._row_sizes
        size = np.abs(scaled).max() or 1.0
        x = (scaled / size).astype(np.float32)
        self._native("solve", *self._plan, *self._factor, x)
        return (np.multiply(x, size, dtype=rhs.dtype) / self._column_sizes).take(
            self.fronts.position
        )
