"""A scaled copy of a sparse matrix, in the form that the factorisation reads."""

import numpy as np

from dolfinx_aa.jit.native import Native, pointer
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.ordering import blank
from dolfinx_aa.linalg.sharing import ALONE, Sharing

SMALL_DIAGONAL = 1e-3
"""Below this, once rows and columns have unit size, as with a low viscosity, pivots are scaled."""


class Pairs:
    """The entries as pairs (aᵢⱼ, aⱼᵢ) in double precision, numbered by the order of elimination.

    Args:
        native: Has the functions of pairs.c.
        pattern: Where the entries are.
        order: The free unknowns in that order.
        sharing: The ranks that hold the matrix.

    Attributes:
        pointers: To three arrays: where each j's pairs begin, the i of each pair, and the pairs.
        row_scales: What `load` multiplied the rows by.
        column_scales: The same for the columns.
    """

    def __init__(
        self, native: Native, pattern: Pattern, order: np.ndarray, sharing: Sharing = ALONE
    ) -> None:
        self._native, self._size = native, (size := len(order))
        self._own, self._sharing = size - pattern.shared, sharing
        position, entries = blank(len(pattern.is_free)), len(pattern.rows)
        position[order] = np.arange(size)
        ends = pattern.rows, pattern.columns, position
        self._targets = targets = np.empty(entries, np.int32)
        native("find_lists", size, entries, *ends, targets)
        by_list = native.buckets(targets, size + 1)
        targets.fill(-1)
        first, rows = np.empty(size + 1, np.int32), np.empty(entries + size, np.int32)
        native("place", size, *ends, *by_list, blank(size), first, rows, targets)
        pairs = np.empty(2 * int(first[-1]) + 1)[1:]
        self.pointers = pointer(first), pointer(rows[: first[-1]].copy()), pointer(pairs)
        self._scales, self._limits = np.ones((4, size)), np.array([0.0, SMALL_DIAGONAL])
        self.row_scales, self.column_scales = self._scales[:2]

    def load(self, values: np.ndarray, rounding: float) -> bool:
        """Take new entries, and scale them so that pivots are near one whatever the units.

        Returns:
            Whether the matrix is symmetric to within ``rounding``. The scaling keeps it so.
            Once one is not, no later one is tested.
        """
        if self._limits[0] >= 0:
            self._limits[0] = rounding
        entries = len(values), self._targets, values, values.itemsize
        sizes = self._size, self._own, self._sharing.address
        self._native("load", *sizes, *self.pointers, self._scales, self._limits, *entries)
        return bool(self._limits[0] >= 0)

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product of the scaled matrix with x. Shared entries are left to be summed."""
        product = np.zeros(self._size)
        lists = self._own if self._sharing.ranks.rank else self._size
        self._native("multiply", lists, *self.pointers, x, product)
        return product
