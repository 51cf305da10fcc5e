"""What the sparse factor costs, in about nanoseconds, from counted work.

The coefficients are fits to timings on finite element matrices in one to three dimensions.
"""

import math
from typing import NamedTuple

from dolfinx_aa.linalg.fronts import Fronts
from dolfinx_aa.linalg.ordering import DISSECTION_FLOPS

_FLOP, _FRONT_ENTRY, _PIVOT, _MATRIX_ENTRY, _FACTOR_CALL = 0.016, 0.7, 70, 5, 60e3
_FACTOR_ENTRY, _UNKNOWN, _SOLVE_CALL = 0.15, 12, 10e3
_UNCACHED_ENTRY, _CACHE_ENTRIES = 0.2, 8e6  # what it adds when a solve must wait for memory
_SHARED_FACTOR, _SHARED_SOLVE = 400e3, 70e3  # the messages, and the Python around them
_SYMMETRIC, _DOUBLE = 0.55, 1.75
_DISSECTED_UNKNOWN = 12e3


class Work(NamedTuple):
    """The size of a factorisation.

    Attributes:
        unknowns: Those of the matrix.
        entries: Its entries.
        flops: In the fronts.
        front_entries: Numbers that are moved into and out of fronts.
        factor_entries: Numbers that a solve reads.
        is_shared: 1 if this is one rank's part of it.
    """

    unknowns: float
    entries: float
    flops: float
    front_entries: float
    factor_entries: float
    is_shared: float = 0.0

    @classmethod
    def counted(cls, fronts: Fronts, entries: int, is_symmetric: bool) -> "Work":
        """From a plan."""
        share, read = _SYMMETRIC if is_symmetric else 1.0, fronts.half_size + fronts.inverse_size
        dense = share * fronts.flops, share * fronts.front_size
        return cls(len(fronts.order), entries, *dense, 2 * read, float(fronts.shared > 0))

    @classmethod
    def expected(cls, unknowns: float, entries: float, dimension: int) -> "Work":
        """Before there is a plan, for a mesh that is about as wide as it is long."""
        flops = {2: 1.6 * entries**1.5, 3: 0.3 * entries * unknowns}.get(dimension, 12 * entries)
        fill = 1.2 * math.sqrt(flops * unknowns)
        return cls(unknowns, entries, flops, 2.5 * fill, fill)

    def among(self, ranks: int) -> "Work":
        """What each of so many ranks would have."""
        return Work(*(each / ranks for each in self))._replace(is_shared=float(ranks > 1))

    def planning(self) -> float:
        """The cost of the ordering, which matters only where it takes nested dissection."""
        return _DISSECTED_UNKNOWN * self.unknowns * (self.flops > DISSECTION_FLOPS * self.entries)

    def solve(self, is_double: bool) -> float:
        """The cost of one solve."""
        read = self.factor_entries * (_DOUBLE if is_double else 1)
        streaming = read * (_FACTOR_ENTRY + _UNCACHED_ENTRY * min(read / _CACHE_ENTRIES, 1))
        return streaming + _UNKNOWN * self.unknowns + _SOLVE_CALL + _SHARED_SOLVE * self.is_shared

    def factorisation(self, is_double: bool) -> float:
        """That of scaling, factoring, and the two solves that measure the error."""
        dense = _FLOP * self.flops + _FRONT_ENTRY * self.front_entries
        sparse = _PIVOT * self.unknowns + _MATRIX_ENTRY * self.entries + _FACTOR_CALL
        sparse += _SHARED_FACTOR * self.is_shared
        return dense * (_DOUBLE if is_double else 1) + sparse + 2 * self.solve(is_double)
