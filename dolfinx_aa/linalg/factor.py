"""Factors matrices of one sparsity pattern, and solves with the factor."""

import math
from typing import Any

import numpy as np

from dolfinx_aa import noise
from dolfinx_aa.jit.native import Native, pointer
from dolfinx_aa.linalg.fronts import Fronts, Pattern, planned
from dolfinx_aa.linalg.pairs import Pairs
from dolfinx_aa.linalg.sharing import ALONE, Sharing

PLAN_SOURCES = "linalg/shared.h", "linalg/fronts.c", "linalg/degree.c", "linalg/pairs.c"
SOURCES: dict[Any, tuple[str, ...]] = {
    np.float32: ("linalg/single.h", "linalg/shared.h", "linalg/dense.c", "linalg/factor.c"),
    np.float64: ("linalg/double.h", "linalg/shared.h", "linalg/dense.c", "linalg/factor.c"),
}

SKEW = 16
"""Units of rounding by which assembly can leave aᵢⱼ and aⱼᵢ of a symmetric form apart."""

NULL_PIVOT = 10
"""Units of rounding, for each unknown, that can add up in a pivot that should be zero."""

INCONSISTENT = 1e-7
"""A dropped equation may miss by this share of the right-hand side, as finite differences do."""

ERROR_MARGIN = 2.0
"""On an error that was estimated by one step of the power method."""

SMALLEST_SINGLE = 1e-30
"""Beside a pivot below this, entries that matter underflow in single precision."""

_PADDING = 64  # more than factor.c reaches past the end of a column or of the factor
_PLAN_BYTES = 40  # for each entry, at the peak of planning


class SparseLU:
    """LU, or LDLᵀ if the matrix is symmetric. It pivots within blocks of 16. All is collective.

    In double precision, an equation whose pivot vanishes is dropped and an unknown is fixed at
    zero, which solves a singular system if it is consistent.

    Args:
        native: Has the functions of `PLAN_SOURCES`.
        pattern: Where the entries are; on several ranks, those of a `Subdomain`.
        values: Typical entries, which show where the diagonal is missing.
        sharing: Those ranks.

    Attributes:
        is_symmetric: Whether the last matrix was.
        dropped: The equations that were dropped from it, by their turn in the elimination.
        is_singular: Whether there are any, on some rank.

    Raises:
        MemoryError: Here or in `factorise`, before taking more memory than is free.
    """

    def __init__(
        self, native: Native, pattern: Pattern, values: np.ndarray, sharing: Sharing = ALONE
    ) -> None:
        def plan() -> tuple[Fronts, Pairs]:
            fronts = planned(native, pattern, values)
            return fronts, Pairs(native, pattern, fronts.order, sharing)

        self._whole, matrix = sharing.with_room(_PLAN_BYTES * len(values), plan)
        self._sharing, self._ranks = sharing, sharing.ranks
        self._take(self._whole, matrix)
        self.release()

    def restrict(self, native: Native, pattern: Pattern) -> None:
        """From now on factor a part of the first matrix, with no new ordering and no new memory.

        Args:
            native: As for the constructor.
            pattern: The part's entries. Its free unknowns include all that are shared.
        """
        fronts = self._whole.restricted(pattern.is_free)
        self._take(fronts, Pairs(native, pattern, fronts.order, self._sharing))

    def _take(self, fronts: Fronts, matrix: Pairs) -> None:
        self.fronts, self._matrix, sharing = fronts, matrix, self._sharing
        self._unknowns = self._ranks.total(len(fronts.order))
        # Pointers are made once: on a small matrix that takes as long as a solve.
        arrays = fronts.first, fronts.starts, fronts.borders
        self._plan = len(fronts.parent), *map(pointer, arrays), sharing.address
        self._x = np.empty(len(fronts.order))
        self._units = (
            *map(pointer, (self._x, fronts.order, matrix.row_scales, matrix.column_scales)),
        )
        # Drawn from the end, so that the shared entries are the same on all ranks.
        self._probe = noise.uniform(0, len(fronts.order), -0.5, 1.5)[::-1]
        self.is_symmetric, self.is_singular, self.dropped = False, False, np.empty(0, int)

    def release(self) -> None:
        """Give up the factor and keep the plan."""
        self._factor: tuple[Any, ...] = ()
        self._work: tuple[Any, ...] = ()
        self._kind: tuple[Any, bool] | None = None

    def factorise(self, kernels: Native, precision: Any, values: np.ndarray) -> float:
        """Factor the matrix with these entries, by the functions of ``SOURCES[precision]``.

        Returns:
            The relative error of a solve, in the scaled unknowns; inf or NaN if there is none.
        """
        fronts, size, eps = self.fronts, len(self._probe), float(np.finfo(precision).eps)
        self._kernels, self._slack = kernels, 0.0
        self.is_symmetric = self._matrix.load(values, SKEW * eps)
        scales = self._matrix.row_scales, self._matrix.column_scales
        if values.itemsize == 4 and not self._largest(np.multiply(*scales)) * SMALLEST_SINGLE < 1:
            self.release()
            return math.inf
        self._allocate(precision)
        null = np.array([NULL_PIVOT * self._unknowns * eps if precision is np.float64 else 0.0])
        matrix = fronts.parent, *self._matrix.pointers, null, int(self.is_symmetric)
        dropped = np.empty(size, bool)
        kernels("factorise", *self._plan, *matrix, *self._work, *self._factor[:3], dropped)
        self.dropped = np.flatnonzero(dropped)
        self.is_singular = self._ranks.any(self.dropped.size)
        with np.errstate(all="ignore"):
            error = self._error() + max(eps, float(np.finfo(values.dtype).eps))
        if not math.isfinite(error):  # a NaN in the padding would spoil the next factor
            self.release()
        return error

    def allow_rounding(self, x: np.ndarray) -> None:
        """Right-hand sides are residuals near x, whose rounding errors need not be consistent."""
        if self.is_singular:
            scaled = x.take(self.fronts.order) / self._matrix.column_scales
            self._slack = NULL_PIVOT * float(np.finfo(x.dtype).eps) * self._total(scaled)

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray | None:
        """A⁻¹·rhs or A⁻ᵀ·rhs, with zeros for the unknowns that are not free.

        Returns:
            None if a singular A has no solution. With its transpose, the caller must check that.
        """
        if not self._factor:
            return None
        solution, matrix = np.zeros(len(rhs)), self._matrix
        given = np.ascontiguousarray(rhs, float)
        inverses, lower, upper, own = self._factor
        work, order, rows, columns = self._units
        if transpose:
            lower, upper = upper, lower
            rows, columns = columns, rows
        factor = inverses, lower, upper, own, work, order, rows, columns
        self._kernels("solve", *self._plan, *factor, given, solution, int(transpose))
        if self.is_singular and not transpose:
            scaled = rhs.take(self.fronts.order) * matrix.row_scales
            # Refinement passes the miss on in ever smaller right-hand sides, so the slack stays.
            self._slack = max(self._slack, INCONSISTENT * self._total(scaled))
            x = solution.take(self.fronts.order) / matrix.column_scales
            if self._miss(x, scaled) > self._slack:
                return None
        return solution.astype(rhs.dtype, copy=False)

    def _allocate(self, precision: Any) -> None:
        """Make room for the factor, and for the front and the stack that it is made in."""
        fronts, kind = self._whole, (precision, self.is_symmetric)
        if kind == self._kind:
            return
        self.release()
        counts = [(fronts.widest + _PADDING) ** 2, fronts.stack_size(self.is_symmetric)]
        counts += fronts.widest, fronts.inverse_size, *[fronts.half_size] * (2 - self.is_symmetric)
        numbers = self._sharing.with_room(
            np.dtype(precision).itemsize * sum(counts),
            lambda: [np.zeros(count + _PADDING, precision) for count in counts],
        )
        pointers = tuple(map(pointer, [*np.empty((3, len(fronts.order)), np.int32), *numbers]))
        own, inverses, *sides = pointers[5:]
        self._work, self._factor = pointers[:5], (inverses, sides[0], sides[-1], own)
        self._kind = kind

    def _substitute(self, x: np.ndarray) -> np.ndarray:
        self._kernels("substitute", *self._plan, *self._factor, x, 0)
        return x

    def _miss(self, x: np.ndarray, rhs: np.ndarray) -> float:
        defect = self._matrix.times(x) - rhs
        self._ranks.in_place(defect[len(x) - self.fronts.shared :])
        return self._largest(defect[self.dropped])

    def _largest(self, values: np.ndarray) -> float:
        return self._ranks.max(np.abs(values).max(initial=0.0))

    def _total(self, values: np.ndarray) -> float:
        return self._ranks.total(np.abs(values).sum())

    def _error(self) -> float:
        """Solve for a known vector, and then for the error in that, which is the hardest kind."""
        known, errors = self._probe.copy(), []
        if self.is_singular:  # then only a solution that the factor gave can be found again
            image = self._matrix.times(known)
            known = self._substitute(image.copy())
            if not self._miss(known, image) <= INCONSISTENT * math.sqrt(self._unknowns):
                return math.inf  # the pivot was missing from its block, not from the matrix
        size = self._largest(known)
        for _ in range(2):
            known /= size or 1.0
            # Unlike processors round the shared unknowns differently, and an error is all rounding.
            self._ranks.in_place(known[len(known) - self.fronts.shared :], largest=True)
            known = self._substitute(self._matrix.times(known)) - known
            errors.append(size := self._largest(known))
        return ERROR_MARGIN * float(np.max(errors))
