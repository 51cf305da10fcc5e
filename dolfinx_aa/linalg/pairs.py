"""A scaled copy of a sparse matrix, in the form that the factorisation reads."""

import numpy as np

from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.ordering import blank

SMALL_DIAGONAL = 1e-3
"""Below this, once rows and columns have unit size, as with a low viscosity, pivots are scaled."""


class Pairs:
    """The entries as pairs (aᵢⱼ, aⱼᵢ) in double precision, numbered by the order of elimination.

    Args:
        native: Has the functions of pairs.c.
        pattern: Where the entries are.
        order: The free unknowns in that order.

    Attributes:
        arrays: Where each j's pairs begin, the i of each pair, and the pairs.
        row_scales: What `load` multiplied the rows by.
        column_scales: The same for the columns.
    """

    def __init__(self, native: Native, pattern: Pattern, order: np.ndarray) -> None:
        self._native, self._size = native, (size := len(order))
        position, entries = blank(len(pattern.is_free)), len(pattern.rows)
        position[order] = np.arange(size)
        ends = pattern.rows, pattern.columns, position
        self._targets = targets = np.empty(entries, np.int32)
        native("find_lists", size, entries, *ends, targets)
        by_list = native.buckets(targets, size + 1)
        targets.fill(-1)
        first, rows = np.empty(size + 1, np.int32), np.empty(entries + size, np.int32)
        native("place", size, *ends, *by_list, blank(size), first, rows, targets)
        self._store = np.empty(2 * int(first[-1]) + 1)
        self.arrays = first, rows[: first[-1]].copy(), self._store[1:]
        self._may_be_symmetric = True

    def load(self, values: np.ndarray, rounding: float) -> bool:
        """Take new entries, and scale them so that pivots are near one whatever the units.

        Returns:
            Whether the matrix is symmetric to within ``rounding``. The scaling keeps it so.
            Once one is not, no later one is tested.
        """
        ones = np.ones(self._size)
        if self._may_be_symmetric:
            self._fill(values)
            if self._scale_by_pivots() <= rounding:
                return True
            self._may_be_symmetric = False
        self._fill(values)
        by_row = _reciprocal(self._scale(ones, ones)[0])
        self._scale(ones, _reciprocal(self._scale(by_row, ones, by_column=True)[0]))
        diagonal = self._diagonal()
        if np.any((diagonal > 0) & (diagonal < SMALL_DIAGONAL)):
            self._scale_by_pivots()
        return False

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product of the scaled matrix with x."""
        product = np.zeros(self._size)
        self._native("multiply", self._size, *self.arrays, x, product)
        return product

    def _fill(self, values: np.ndarray) -> None:
        self._store.fill(0.0)
        self._native(
            "add_entries", len(values), self._targets, values, values.itemsize, self._store
        )
        self.row_scales, self.column_scales = np.ones((2, self._size))

    def _diagonal(self) -> np.ndarray:
        return np.abs(self.arrays[2].take(2 * self.arrays[0][:-1]))

    def _scale_by_pivots(self) -> float:
        """Scale rows and columns alike, and return the largest difference within a pair."""
        diagonal = self._diagonal()
        pivots = diagonal.copy()
        self._native("size_pivots", self._size, *self.arrays, diagonal, pivots)
        scales = np.sqrt(_reciprocal(pivots))
        return self._scale(scales, scales)[1]

    def _scale(
        self, left: np.ndarray, right: np.ndarray, by_column: bool = False
    ) -> tuple[np.ndarray, float]:
        found = np.zeros(self._size + 1)
        self._native("scale", self._size, *self.arrays, left, right, int(by_column), found)
        self.row_scales *= left
        self.column_scales *= right
        return found[:-1], found[-1]


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.where(sizes > 0, sizes, 1.0)
