"""A kept Jacobian as P, under our own factor, in single precision if that is enough."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.factor import PLAN_SOURCES, SOURCES, SparseLU
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.sharing import Sharing
from dolfinx_aa.linalg.subdomain import Subdomain
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.entries import Entries
from dolfinx_aa.problem.problem import Iterate, Problem


class FactoredJacobian(Preconditioner):
    """Stands in for the user's solver.

    Attributes:
        precision: That of the factor. Once single has not been enough, it stays double.
    """

    name = "factored jacobian"
    _part: Subdomain

    def __init__(self) -> None:
        self.precision: Any = np.float32
        self._entries = Entries()
        self._natives: dict[tuple[str, ...], Native] = {}
        self._lu: SparseLU | None = None
        self._work: Work | None = None  # of the average rank
        self._needs_double, self._widest_interface = False, 0.0

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        layout, count = problem.layout, problem.ranks.size
        ranks, unknowns = tuning.FACTOR_LIMITS[max(costs.dimension, 2)]
        fits = count <= ranks and tuning.FACTOR_FEWEST <= costs.unknowns <= unknowns
        callbacks, self._needs_double = problem.callbacks, traits.needs_entries
        applies = layout.dtype.kind == "f" and layout.may_compile and callbacks.solves_accurately
        if not (fits and applies and costs.entries <= tuning.FACTOR_ENTRIES):
            return None
        whole = Work.expected(costs.unknowns, costs.entries, costs.dimension)
        self._widest_interface = max(tuning.WIDE_INTERFACE, (1.5 * whole.flops) ** (1 / 3))
        work = self._work or whole.among(count)
        is_double = self.precision is np.float64 or traits.needs_entries
        if not callbacks.is_direct:  # the script may have chosen its solver to save memory
            size = work.factor_entries * (8 if is_double else 4)
            if size > tuning.SPARE_BYTES + tuning.SPARE_BYTES_PER_ENTRY * costs.entries / count:
                return None
        build, solve = costs.assembly + work.factorisation(is_double), work.solve(is_double)
        build += 0.0 if self._work else work.planning()
        return Price(build, (costs.iteration + solve) / tuning.FRESH_DIGITS, solve)

    def build(self, problem: Problem, point: Iterate) -> None:
        try:
            precision = np.float64 if self._needs_double else self.precision
            lu = self._factorise(problem, point, precision)
            if not self.error <= tuning.FACTOR_ERROR and precision is np.float32:
                self.precision = np.float64
                self._factorise(problem, point, np.float64)
            self.is_entrywise = self._needs_double or self.precision is np.float64
            # A Krylov method would pick another of a singular system's solutions.
            is_ambiguous = lu.is_singular and not problem.callbacks.is_direct
            if is_ambiguous or not self.error <= tuning.FACTOR_ERROR:
                raise Breakdown
            if lu.is_singular:
                lu.allow_rounding(self._part.extend(point.x))
        except BaseException:
            self.release()
            raise

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        problem.tally.linear_iterations += 1
        if self._lu is None or (step := self._lu.solve(self._part.extend(-residual))) is None:
            raise Breakdown
        return self._part.restrict(step)

    def raise_precision(self) -> bool:
        was_single, self.precision = not self.is_entrywise, np.float64
        return was_single

    def release(self) -> None:
        if self._lu is not None:  # the plan stays
            self._lu.release()

    def _native(self, problem: Problem, sources: tuple[str, ...]) -> Native:
        if sources not in self._natives:
            self._natives[sources] = Native(problem.ranks, *sources)
        return self._natives[sources]

    def _factorise(self, problem: Problem, point: Iterate, precision: Any) -> SparseLU:
        ranks = problem.ranks
        # Both precisions are asked for, so that the second is there when the first has failed.
        with suppress(Unsupported):
            all_of(partial(self._native, problem, s) for s in (PLAN_SOURCES, *SOURCES.values()))
        if not self._natives.keys() >= {PLAN_SOURCES, SOURCES[precision]}:
            raise Breakdown
        try:
            values, pattern = self._entries.read(problem, problem.jacobian(point))
            lu = self._lu if pattern is None else self._plan(problem, pattern, values)
            assert lu is not None
            kernels = self._natives[SOURCES[precision]]
            self.error = lu.factorise(kernels, precision, self._part.entries(values))
        except BaseException as error:
            self._entries.forget()  # its pattern may not have been taken up
            if isinstance(error, MemoryError):
                raise Breakdown from error
            raise
        self.error += problem.layout.eps
        work = ranks.sum(np.array(Work.counted(lu.fronts, len(values), lu.is_symmetric), float))
        self._work = Work(*(work / ranks.size).tolist())
        return lu

    def _plan(self, problem: Problem, pattern: Pattern, values: np.ndarray) -> SparseLU:
        ranks, self._lu = problem.ranks, None
        if not ranks.any(pattern.is_free.any()):
            raise Breakdown
        self._part = Subdomain(ranks)
        pattern = self._part.divide(pattern, values)
        if pattern.shared > self._widest_interface:  # it would cost more than all else should
            raise Breakdown
        native = self._natives[PLAN_SOURCES]
        self._lu = SparseLU(native, pattern, self._part.entries(values), Sharing(ranks))
        return self._lu
