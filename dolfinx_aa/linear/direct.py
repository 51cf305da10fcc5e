"""Our factor as a direct solver of any PETSc matrix, as accurate as PETSc's own."""

import math
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.entries import Entries
from dolfinx_aa.linear.own_factor import MOST_ENTRIES, OwnFactor
from dolfinx_aa.problem.callbacks import times

ACCURACY = 1e-13
"""The relative error that refinement aims at."""

_MOST_REFINEMENTS = 8
_MOST_FLOPS = 1e12  # beyond this the packages' dense kernels are as quick, and pivot better
_USUAL_SINGLE_ERROR = 1e-4
_PRODUCT_ENTRY, _PRODUCT_CALL = 0.7, 40e3  # nanoseconds, as in `Work`
_LU_FLOP, _LU_UNKNOWN, _LU_ORDERED_UNKNOWN, _LU_FILL = 0.5, 20, 170, 12
_PACKAGE_CALL, _PACKAGE_UNKNOWN, _PACKAGE_ORDERED_UNKNOWN = 200e3, 2500, 1500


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

    A part of a matrix is factored in the order of the whole, with the identity in the other rows.
    Methods raise `Breakdown` on all ranks where PETSc's own solver is needed: for a matrix that is
    singular or nearly so, for example, since only that solver gives the script's verdict on it.

    Attributes:
        factorisations: How many have been made.
    """

    def __init__(self, ranks: Collective) -> None:
        self._ranks, self._limits = ranks, tuning.DEFAULT.factor
        self._entries, self._factor = Entries(), OwnFactor()
        self._pattern: Pattern | None = None
        self._diagonal = np.zeros(0, int)
        self._values: np.ndarray | None = None  # those that are factored
        self._rows: np.ndarray | None = None
        self._matrix: Any = None
        self._state = self._size = 0
        self._error = self._single_error = _USUAL_SINGLE_ERROR
        self._is_single = False
        self._solves = 0
        self.factorisations = 0

    @property
    def is_symmetric(self) -> bool:
        """Whether the last matrix was."""
        return self._factor.lu is not None and self._factor.lu.is_symmetric

    def plan(self, matrix: Any) -> Work:
        """Order the unknowns, unless that has been done for this pattern. Return the work."""
        self._read(matrix)
        assert self._factor.work is not None
        return self._factor.work

    def cost(self, work: Work, is_double: bool | None = None) -> float:
        """That of a factorisation and of as many solves as the last one served."""
        if is_double is None:
            return min(self.cost(work, True), self.cost(work, False))
        steps = 1.0
        if not is_double:
            if not self._single_error <= self._limits.error:
                return math.inf
            steps = math.ceil(math.log(ACCURACY) / math.log(self._single_error))
        product = _PRODUCT_ENTRY * work.entries + _PRODUCT_CALL
        solve = steps * work.solve(is_double) + (steps - 1) * product
        return work.factorisation(is_double) + max(self._solves, 1) * solve

    def set_up(self, matrix: Any, part: Part | None = None) -> None:
        """Factor a matrix, unless it has the very entries of the last."""
        values = self._read(matrix if part is None else part.whole)
        values = values.copy() if part is None else self._masked(values, part)
        self._rows = None if part is None else part.rows
        self._matrix, self._state = matrix, matrix.stateGet()
        if self._ranks.any(self._values is None or not np.array_equal(values, self._values)):
            work = self._factor.work
            assert work is not None
            self._factorise(values, self.cost(work, False) < self.cost(work, True))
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
        if has_changed or self._error < ACCURACY**0.75:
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
        self._values = self._matrix = None

    def _read(self, matrix: Any) -> np.ndarray:
        ranks, (most_ranks, most_unknowns) = self._ranks, self._limits.limits_2d
        rows, columns = matrix.getSize()
        is_real = PETSc.ScalarType is np.float64
        if not (is_real and ranks.size <= most_ranks and rows == columns <= most_unknowns):
            raise Breakdown
        self._factor.load(ranks, np.float64)
        try:
            values, pattern = self._entries.read(ranks, matrix)
            if pattern is not None:
                self._plan(pattern, values)
        except BaseException:
            self._entries.forget()  # its pattern may not have been taken up
            raise
        if self._pattern is None:
            raise Breakdown
        return values

    def _plan(self, pattern: Pattern, values: np.ndarray) -> None:
        """Take a new pattern. One that is refused stays refused, at no further cost."""
        ranks, factor = self._ranks, self._factor
        self._pattern = self._values = None
        if ranks.total(len(values)) > MOST_ENTRIES:
            return
        try:
            factor.plan(ranks, pattern, values, (1.5 * _MOST_FLOPS) ** (1 / 3))
        except Breakdown:
            return
        assert factor.lu is not None and factor.work is not None
        # Every rank eliminates the whole interface, which must not be most of the work.
        shared = factor.lu.fronts.shared
        is_narrow = shared <= self._limits.interface or shared**3 <= factor.work.flops
        if is_narrow and factor.work.flops * ranks.size <= _MOST_FLOPS:
            self._pattern, self._size = pattern, len(pattern.is_free)
            self._diagonal = np.flatnonzero(pattern.rows == pattern.columns)

    def _masked(self, values: np.ndarray, part: Part) -> np.ndarray:
        assert self._pattern is not None
        is_kept = np.zeros(self._size, bool)
        is_kept[part.rows] = True
        if self._ranks.size > 1:
            is_kept = np.concatenate(self._ranks.comm.allgather(is_kept))
        rows, columns = self._pattern.rows, self._pattern.columns
        masked = values * (is_kept.take(rows) & is_kept.take(columns))
        masked[self._diagonal[~is_kept[rows[self._diagonal]]]] = 1
        return masked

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
        self.factorisations += 1
        if factor.lu is None or factor.lu.is_singular or not self._error <= limit:
            factor.release()
            raise Breakdown
        self._values = values

    def _substitute(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if self._rows is None:
            return self._factor.solve(rhs, transpose)
        whole = np.zeros(self._size, rhs.dtype)
        whole[self._rows] = rhs
        return self._factor.solve(whole, transpose)[self._rows]


def petsc_cost(work: Work, package: str | None, is_new_pattern: bool, share: float = 1.0) -> float:
    """That of PETSc's LU or of a package's, on a share of the unknowns that ``work`` counts."""
    unknowns, flops = share * work.unknowns, share**1.5 * work.flops
    if package in (None, "petsc") and not work.is_shared:
        ordering = _LU_ORDERED_UNKNOWN * unknowns + _LU_FILL * share * work.factor_entries
        return _LU_FLOP * flops + _LU_UNKNOWN * unknowns + is_new_pattern * ordering
    fronts = work._replace(unknowns=0, entries=0).factorisation(is_double=True) * share**1.5
    per_unknown = _PACKAGE_UNKNOWN + is_new_pattern * _PACKAGE_ORDERED_UNKNOWN
    return _PACKAGE_CALL + per_unknown * unknowns + fronts
