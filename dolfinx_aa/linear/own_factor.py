"""Our sparse factor of a matrix whose rows are spread over ranks, with the code that it needs."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.factor import PLAN_SOURCES, SOURCES, SparseLU
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.sharing import Sharing
from dolfinx_aa.linalg.subdomain import Subdomain
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown

MOST_ENTRIES = 2e8  # well within 32-bit indices


class OwnFactor:
    """Takes patterns and values as `Entries` gives them, and owned vectors. All is collective.

    Every method but `release` may raise `Breakdown`, on all ranks.

    Attributes:
        lu: This rank's part of the factor, once there is a plan.
        work: That of the average rank in the last factorisation, or as planned before the first.
    """

    _part: Subdomain

    def __init__(self) -> None:
        self.lu: SparseLU | None = None
        self.work: Work | None = None
        self._pattern: Pattern | None = None  # kept only for `restrict`
        self._part_entries: np.ndarray | None = None
        self._cut_entries, self._cut_values = np.zeros(0, int), np.zeros(0, bool)
        self._natives: dict[tuple[str, ...], Native] = {}

    def load(self, ranks: Collective, precision: Any) -> None:
        """Find the compiled code."""
        # Both precisions are asked for, so that the second is there when the first has failed.
        with suppress(Unsupported):
            all_of(partial(self._native, ranks, s) for s in (PLAN_SOURCES, *SOURCES.values()))
        if not self._natives.keys() >= {PLAN_SOURCES, SOURCES[precision]}:
            raise Breakdown

    def plan(
        self,
        ranks: Collective,
        pattern: Pattern,
        values: np.ndarray,
        widest_interface: float,
        has_parts: bool = False,
    ) -> None:
        """Order the unknowns, unless the ranks would share more of them than this.

        With ``has_parts`` the pattern is kept, for `restrict`.
        """
        self.lu = self._pattern = self._part_entries = None
        if not ranks.any(pattern.is_free.any()):
            raise Breakdown
        self._part = Subdomain(ranks)
        pattern = self._part.divide(pattern, values)
        if pattern.shared > widest_interface:
            raise Breakdown
        native = self._natives[PLAN_SOURCES]
        try:
            self.lu = SparseLU(native, pattern, self._part.entries(values), Sharing(ranks))
        except MemoryError as error:
            raise Breakdown from error
        self._pattern = pattern if has_parts else None
        self._count(ranks, self.lu, len(values))

    def restrict(self, ranks: Collective, is_kept: np.ndarray) -> None:
        """From now on factor only the rows and columns of these owned unknowns, at least one.

        The interface stays whole, so that all ranks keep a front, with the identity in its
        other rows.
        """
        if self.lu is None or self._pattern is None:
            raise Breakdown
        rows, columns, is_free, shared = self._pattern
        is_kept = self._part.extend(is_kept)
        interface = np.flatnonzero(is_free)[-shared:] if shared else np.zeros(0, int)
        if shared:
            is_kept[interface] = ranks.sum(is_kept[interface].astype(float)) > 0
        is_factored = is_kept & is_free
        is_factored[interface] = True
        self._part_entries = entries = np.flatnonzero(is_factored.take(rows))
        rows, columns = rows.take(entries), columns.take(entries)
        if shared:
            self._cut_entries = np.flatnonzero(~(is_kept[rows] & is_kept[columns]))
            self._cut_values = (rows == columns)[self._cut_entries]
        self.lu.restrict(self._natives[PLAN_SOURCES], Pattern(rows, columns, is_factored, shared))
        self._count(ranks, self.lu, len(entries))

    def factorise(self, ranks: Collective, values: np.ndarray, precision: Any) -> float:
        """Factor the matrix with these entries, and return the relative error of a solve."""
        if self.lu is None:
            raise Breakdown
        kernels = self._natives[SOURCES[precision]]
        values = self._part.entries(values)
        if self._part_entries is not None:
            values = values.take(self._part_entries)
            values[self._cut_entries] = self._cut_values
        try:
            error = self.lu.factorise(kernels, precision, values)
        except MemoryError as shortage:
            raise Breakdown from shortage
        self._count(ranks, self.lu, len(values))
        return error

    def allow_rounding(self, x: np.ndarray) -> None:
        """As `SparseLU.allow_rounding`."""
        if self.lu is not None:
            self.lu.allow_rounding(self._part.extend(x))

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A⁻¹·rhs or A⁻ᵀ·rhs, with zeros for the unknowns that are not free."""
        if self.lu is None:
            raise Breakdown
        if (solution := self.lu.solve(self._part.extend(rhs), transpose)) is None:
            raise Breakdown
        return self._part.restrict(solution)

    def release(self) -> None:
        """Give up the factor and keep the plan."""
        if self.lu is not None:
            self.lu.release()

    def _native(self, ranks: Collective, sources: tuple[str, ...]) -> Native:
        if sources not in self._natives:
            self._natives[sources] = Native(ranks, *sources)
        return self._natives[sources]

    def _count(self, ranks: Collective, lu: SparseLU, entries: int) -> None:
        work = ranks.sum(np.array(Work.counted(lu.fronts, entries, lu.is_symmetric), float))
        self.work = Work(*(work / ranks.size).tolist())
