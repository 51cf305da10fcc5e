"""Our factor as a direct solver of any PETSc matrix, as accurate as PETSc's own."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.direct_costs import ACCURACY, own_cost
from dolfinx_aa.linear.entries import Entries
from dolfinx_aa.linear.own_factor import MOST_ENTRIES, OwnFactor
from dolfinx_aa.problem.callbacks import times

_MOST_REFINEMENTS = 8
_MOST_FLOPS = 1e12  # beyond this the packages' dense kernels are as quick, and pivot better
_EXACT = 1e-10  # a smaller error is what any direct solver has, and is not refined
_USUAL_SINGLE_ERROR = 1e-5


class Part(NamedTuple):
    """Says that a matrix consists of some rows, and the same columns, of a larger one.

    Attributes:
        whole: That one.
        rows: This rank's, by their local numbers, in increasing order.
    """

    whole: Any
    rows: np.ndarray


class DirectSolver:
    """Factors in the cheaper precision, and refines each solve. All is collective.

    A part of a matrix is factored in the order of the whole. Methods raise `Breakdown` on all ranks
    where PETSc's own solver is needed, as for a matrix that is singular or nearly so.
    """

    def __init__(self, ranks: Collective) -> None:
        self._ranks, self._limits = ranks, tuning.DEFAULT.factor
        self._entries, self._factor = Entries(), OwnFactor()
        self._work: Work | None = None  # of the whole matrix; None if its pattern is refused
        self._size = 0
        self._rows: np.ndarray | None = None  # of the part that the plan is restricted to
        self._values: np.ndarray | None = None  # of the whole matrix, as they were factored
        self._matrix: Any = None
        self._state = 0
        self._error = self._single_error = _USUAL_SINGLE_ERROR
        self._is_single = False
        self._solves = 1

    @property
    def is_symmetric(self) -> bool:
        """Whether the last matrix was."""
        return self._factor.lu is not None and self._factor.lu.is_symmetric

    def plan(self, matrix: Any) -> Work:
        """Order the unknowns, unless that has been done for this pattern. Return the work."""
        return self._read(matrix)[1]

    def cost(self, work: Work) -> float:
        """That of a factorisation, and of as many solves as the last one has served."""
        return min(self._costs(work))

    def set_up(self, matrix: Any, part: Part | None = None) -> None:
        """Factor a matrix, unless it has the very entries of the last."""
        values, _ = self._read(matrix if part is None else part.whole)
        if part is not None or self._rows is not None:
            self._restrict(np.arange(self._size) if part is None else part.rows)
        self._let_matrix_go()
        self._matrix, self._state = copy.copy(matrix), matrix.stateGet()
        if self._ranks.any(self._values is None or not np.array_equal(values, self._values)):
            assert self._factor.work is not None
            in_single, in_double = self._costs(self._factor.work)
            self._factorise(values.copy(), in_single < in_double)
            self._solves = 0

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A⁻¹·rhs or A⁻ᵀ·rhs for the matrix as it was set up, which may have changed since."""
        if self._values is None:
            raise Breakdown
        self._solves += 1
        has_changed = self._ranks.any(self._matrix.stateGet() != self._state)
        if has_changed and self._is_single:  # there is nothing left to refine with
            self._factorise(self._values, is_single=False)
        x = self._substitute(rhs, transpose)
        if has_changed or self._error < _EXACT:
            return x
        size = last = self._ranks.norm(x)
        for _ in range(_MOST_REFINEMENTS):
            step = self._substitute(rhs - times(self._matrix, x, transpose), transpose)
            x += step
            length = self._ranks.norm(step)
            if not (length * self._error > ACCURACY * size and length < last / 2):
                break
            last = length
        return x

    def release(self) -> None:
        """Give up the factor and the matrix, and keep the plan."""
        self._factor.release()
        self._values = None
        self._let_matrix_go()

    def _let_matrix_go(self) -> None:
        """Ours may be the last reference, and on several ranks petsc4py would not free it."""
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None

    def _costs(self, work: Work) -> tuple[float, float]:
        solves = max(self._solves, 1)
        in_single = math.inf
        if self._single_error <= self._limits.error:
            in_single = own_cost(work, solves, self._single_error)
        return in_single, own_cost(work, solves)

    def _read(self, matrix: Any) -> tuple[np.ndarray, Work]:
        ranks, (most_ranks, most_unknowns) = self._ranks, self._limits.limits_2d
        rows, columns = matrix.getSize()
        is_real = PETSc.ScalarType is np.float64
        if not (is_real and ranks.size <= most_ranks and rows == columns <= most_unknowns):
            raise Breakdown
        self._factor.load(ranks, np.float64)
        matrix.setUp()  # as PETSc's own readers do; an assembly that a solve owes is made now
        try:
            values, pattern = self._entries.read(ranks, matrix)
            if pattern is not None:
                self._values = self._rows = self._work = None
                self._size = len(pattern.is_free)
                self._work = self._planned(pattern, values)
        except BaseException:
            self._entries.forget()  # its pattern may not have been taken up
            raise
        if self._work is None:
            raise Breakdown
        return values, self._work

    def _planned(self, pattern: Pattern, values: np.ndarray) -> Work | None:
        ranks, factor = self._ranks, self._factor
        if ranks.total(len(values)) > MOST_ENTRIES:
            return None
        try:
            factor.plan(ranks, pattern, values, _MOST_FLOPS ** (1 / 3), has_parts=True)
        except Breakdown:
            return None
        assert factor.lu is not None and factor.work is not None
        # Every rank eliminates the whole interface, which must not be most of the work.
        shared = factor.lu.fronts.shared
        is_narrow = shared <= self._limits.interface or shared**3 <= factor.work.flops
        return factor.work if is_narrow and factor.work.flops * ranks.size <= _MOST_FLOPS else None

    def _restrict(self, rows: np.ndarray) -> None:
        if not self._ranks.any(self._rows is None or not np.array_equal(rows, self._rows)):
            return
        if not self._ranks.any(rows.size):
            raise Breakdown
        is_kept = np.zeros(self._size, bool)
        is_kept[rows] = True
        self._values = None
        self._factor.restrict(self._ranks, is_kept)
        self._rows = rows

    def _factorise(self, values: np.ndarray, is_single: bool) -> None:
        self._values, factor, limit = None, self._factor, self._limits.error
        if is_single:
            try:
                factor.load(self._ranks, np.float32)
            except Breakdown:
                is_single = False
        if is_single:
            self._error = self._single_error = factor.factorise(self._ranks, values, np.float32)
        self._is_single = is_single and self._error <= limit
        if not self._is_single:
            self._error = factor.factorise(self._ranks, values, np.float64)
        if factor.lu is None or factor.lu.is_singular or not self._error <= limit:
            raise Breakdown
        self._values = values

    def _substitute(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if self._rows is None:
            return self._factor.solve(rhs, transpose)
        whole = np.zeros(self._size, rhs.dtype)
        whole[self._rows] = rhs
        return self._factor.solve(whole, transpose)[self._rows]
