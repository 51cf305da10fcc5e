"""LU for matrices that can be numbered into a narrow band: 1D meshes, and small 2D ones."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dolfinx_aa.jit.native import Native, pointer
from dolfinx_aa.linalg.factor import NULL_PIVOT
from dolfinx_aa.linalg.fronts import KEPT_PLANS
from dolfinx_aa.linalg.ordering import inverse, petsc_ordering

PIVOT_THRESHOLD = 0.1
"""The diagonal is the pivot down to this share of the column, which keeps the band narrow."""

_PADDING = 8  # the most that one vector reaches past the end of a row
_FLOP, _UNKNOWN, _ENTRY, _BAND_ENTRY = 0.25, 15, 2, 0.8


class BandWork(NamedTuple):
    """The size of a banded factorisation. Costs are in about nanoseconds.

    Attributes:
        half: The mean number of rows that one pivot touches.
    """

    unknowns: float
    entries: float
    half: float

    @classmethod
    def expected(cls, unknowns: float, entries: float, dimension: int) -> "BandWork":
        """Before the matrix is seen, for a mesh that is about as wide as it is long."""
        neighbours = entries / unknowns / 3**dimension  # over those of a scalar Q1 element
        across = (unknowns / neighbours) ** (1 - 1 / dimension)
        return cls(unknowns, entries, 0.8 * neighbours * across)

    def solve(self) -> float:
        """The cost of one solve."""
        return self.unknowns * (_UNKNOWN + 2 * _BAND_ENTRY * self.half)

    def factorisation(self) -> float:
        """That of a factorisation."""
        return self.unknowns * 2 * _FLOP * self.half**2 + _ENTRY * self.entries + self.solve()


class Band:
    """A sparsity pattern in reverse Cuthill-McKee order.

    Attributes:
        order: The unknowns in that order.
        starts: Where each row's entries begin, in the matrix's own order.
        columns: The column of each entry, in the new order.
        reach: For each column, the last row that has an entry in or before it.
        half: The furthest that an entry lies from the diagonal.
    """

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self.order, self.starts = petsc_ordering(starts, columns, "rcm"), starts
        position, size = inverse(self.order), len(self.order)
        rows, self.columns = np.repeat(position, np.diff(starts)), position[columns]
        self.half = int(np.abs(rows - self.columns).max(initial=0))
        self.reach = np.arange(size, dtype=np.int32)
        np.maximum.at(self.reach, self.columns, rows)
        np.maximum.accumulate(self.reach, out=self.reach)
        heights = (self.reach - np.arange(size)).astype(float)
        self.work = BandWork(size, len(columns), float(np.sqrt(heights @ heights / size)))


def band_of(starts: np.ndarray, columns: np.ndarray) -> Band:
    """The band of a CSR pattern. Recent ones are kept, for scripts that build many solvers."""
    return _band_of(*(np.asarray(array, np.int32).tobytes() for array in (starts, columns)))


@lru_cache(maxsize=KEPT_PLANS)
def _band_of(starts: bytes, columns: bytes) -> Band:
    return Band(np.frombuffer(starts, np.int32), np.frombuffer(columns, np.int32))


class BandedLU:
    """Factors real matrices of one pattern in double precision.

    Args:
        native: Has the functions of band.c.
        band: The pattern.

    Attributes:
        solving: The call that sets `solution` to -A⁻¹·`residual`, for C code to make.
        status: Not zero if the last matrix was singular.
    """

    def __init__(self, native: Native, band: Band) -> None:
        size, stride = len(band.order), 3 * band.half + 1 + _PADDING
        shape = size, band.half, stride, band.reach
        factor = np.empty(size * stride), *np.empty((2, size), np.int32)
        limits = np.array([PIVOT_THRESHOLD, NULL_PIVOT * size * np.finfo(float).eps])
        work, self.status = np.empty(2 * size), np.zeros(1, np.int64)
        self.residual, self.solution = np.empty((2, size))
        pattern, self._native = (band.starts, band.columns, band.order), native
        self._arguments = *shape, *pattern, limits, *factor, work, self.status
        self._factorise = native.bound("factorise_band", *self._arguments)
        solving = *shape, band.order, *factor, work, self.residual, self.solution
        self._solve = native.bound("solve_band", *solving)
        self._solve_transposed = native.bound("solve_band_transposed", *solving)
        self.solving = native.call("solve_band", *solving)

    def factorise(self, values: np.ndarray) -> bool:
        """Factor the matrix with these CSR entries. False if it is singular or not finite."""
        self._factorise(pointer(values))
        return not self.status[0]

    def factorising(self, values: np.ndarray) -> list[int]:
        """That call, for C code to make."""
        return self._native.call("factorise_band", *self._arguments, values)

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A⁻¹·rhs, or A⁻ᵀ·rhs."""
        self.residual[:] = rhs
        (self._solve_transposed if transpose else self._solve)()
        return -self.solution
