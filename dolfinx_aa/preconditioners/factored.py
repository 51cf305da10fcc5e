"""A kept Jacobian as P, factored on the first rank, in single precision if that is enough."""

import math
from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.factor import PLAN_SOURCES, SOURCES, SparseLU
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.entries import Entries, gather
from dolfinx_aa.problem.problem import Iterate, Problem


class FactoredJacobian(Preconditioner):
    """Stands in for the user's solver.

    Attributes:
        precision: That of the factor. Once single has not been enough, it stays double.
    """

    name = "factored jacobian"

    def __init__(self) -> None:
        self.precision: Any = np.float32
        self._entries = Entries()
        self._natives: dict[tuple[str, ...], Native] = {}
        self._lu: SparseLU | None = None  # on the first rank only
        self._work: Work | None = None  # on all ranks
        self._needs_double = False
        self._may_fail = True  # whether it is singular or not built

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        layout = problem.layout
        ranks, unknowns = tuning.FACTOR_LIMITS[max(costs.dimension, 2)]
        fits = problem.ranks.size <= ranks and tuning.FACTOR_FEWEST <= costs.unknowns <= unknowns
        callbacks, self._needs_double = problem.callbacks, traits.needs_entries
        applies = layout.dtype.kind == "f" and layout.may_compile and callbacks.solves_accurately
        if not (fits and applies and costs.entries <= tuning.FACTOR_ENTRIES):
            return None
        work = self._work or Work.expected(costs.unknowns, costs.entries, costs.dimension)
        is_double = self.precision is np.float64 or traits.needs_entries
        if not callbacks.is_direct:  # the script may have chosen its solver to save memory
            size = work.factor_entries * (8 if is_double else 4)
            if size > tuning.SPARE_BYTES + tuning.SPARE_BYTES_PER_ENTRY * costs.entries:
                return None
        build, solve = costs.assembly + work.factorisation(is_double), work.solve(is_double)
        build += 0.0 if self._work else work.planning()
        return Price(build, (costs.iteration + solve) / tuning.FRESH_DIGITS, solve)

    def build(self, problem: Problem, point: Iterate) -> None:
        try:
            precision = np.float64 if self._needs_double else self.precision
            self._factorise(problem, point, precision)
            if not self.error <= tuning.FACTOR_ERROR and precision is np.float32:
                self.precision = np.float64
                self._factorise(problem, point, np.float64)
            self.is_entrywise = self._needs_double or self.precision is np.float64
            # A Krylov method would pick another of a singular system's solutions.
            is_ambiguous = self._may_fail and not problem.callbacks.is_direct
            if is_ambiguous or not self.error <= tuning.FACTOR_ERROR:
                raise Breakdown
            if self._may_fail:
                x = gather(problem.ranks, point.x)
                if self._lu is not None:
                    self._lu.allow_rounding(x)
        except BaseException:  # the plan stays, and the user's solver gets the memory
            self._may_fail = True
            if self._lu is not None:
                self._lu.release()
            raise

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        ranks = problem.ranks
        problem.tally.linear_iterations += 1
        whole = gather(ranks, -residual)
        step = whole if self._lu is None else self._lu.solve(whole)
        if self._may_fail and ranks.any(step is None):
            raise Breakdown
        if ranks.size == 1:
            assert step is not None
            return step
        own = np.empty(len(residual), whole.dtype)
        ranks.comm.Scatterv((step, self._sizes) if ranks.rank == 0 else None, own)
        return own

    def _native(self, problem: Problem, sources: tuple[str, ...]) -> Native:
        if sources not in self._natives:
            self._natives[sources] = Native(problem.ranks, *sources)
        return self._natives[sources]

    def _factorise(self, problem: Problem, point: Iterate, precision: Any) -> None:
        ranks, self._factored_in = problem.ranks, precision
        try:
            # Both precisions, or the second would be missing just when the first has failed.
            sources = PLAN_SOURCES, *SOURCES.values()
            all_of(partial(self._native, problem, each) for each in sources)
            natives = self._natives[PLAN_SOURCES], self._natives[SOURCES[precision]]
        except Unsupported as refusal:
            raise Breakdown from refusal
        try:
            values, pattern = self._entries.read(problem, problem.jacobian(point))
            if pattern is not None and ranks.size > 1:
                self._sizes = ranks.comm.allgather(problem.layout.size)
            found = ranks.call(self._on_first_rank, ranks.rank, *natives, values, pattern)
            self.error, is_singular, has_no_room, *work = ranks.sum(found).tolist()
            self.error += problem.layout.eps
            self._may_fail, self._work = bool(is_singular), Work(*work) if any(work) else None
            if has_no_room:
                raise Breakdown
        except BaseException:
            self._entries.forget()  # its pattern may not have been taken up
            raise

    def _on_first_rank(
        self, rank: int, native: Native, kernels: Native, values: np.ndarray, new: Pattern | None
    ) -> np.ndarray:
        """The error, whether it is singular, whether memory is short, and the work; or zeros."""
        found = np.zeros(3 + len(Work._fields))
        if rank:
            return found
        found[0] = math.inf
        try:
            if new is not None:
                self._lu = None
                self._lu = SparseLU(native, new, values) if new.is_free.any() else None
            if (lu := self._lu) is not None:
                found[:2] = lu.factorise(kernels, self._factored_in, values), lu.dropped.size
                found[3:] = Work.counted(lu.fronts, len(values), lu.is_symmetric)
        except MemoryError:
            found[2] = True
        return found
