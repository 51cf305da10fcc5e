"""A kept Jacobian as P, under our own factor, in single precision if that is enough."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.factor import PLAN_SOURCES, SOURCES, SparseLU
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.sharing import Sharing
from dolfinx_aa.linalg.subdomain import Subdomain
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown, LinearSolver, Need, Price, Traits, UnitCosts, price_of
from dolfinx_aa.linear.entries import Entries
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

_MOST_ENTRIES = 2e8  # well within 32-bit indices


class FactoredJacobian(LinearSolver):
    """Stands in for the user's solver.

    Attributes:
        precision: That of the factor. Once single has not been enough, it stays double.
    """

    name = "factored jacobian"
    is_own_factor = True
    _part: Subdomain

    def __init__(self) -> None:
        self.precision: Any = np.float32
        self._entries = Entries()
        self._natives: dict[tuple[str, ...], Native] = {}
        self._lu: SparseLU | None = None
        self._work: Work | None = None  # of the average rank
        self._needs_double = False
        self._widest_interface = 0.0

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        self._needs_double = traits.need is not Need.ANY
        if not _applies(problem, costs):
            return None
        limits, count = problem.tuning.factor, problem.ranks.size
        whole = Work.expected(costs.unknowns, costs.entries, costs.dimension)
        self._widest_interface = max(limits.interface, (1.5 * whole.flops) ** (1 / 3))
        work = self._work or whole.among(count)
        is_double = self.precision is np.float64 or self._needs_double
        if not problem.callbacks.is_direct:  # the script may have chosen its solver to save memory
            fixed, per_entry = limits.spare_bytes
            size = work.factor_entries * (8 if is_double else 4)
            if size > fixed + per_entry * costs.entries / count:
                return None
        set_up = costs.assembly + work.factorisation(is_double)
        if self._work is None:
            set_up += work.planning()
        return price_of(problem, costs, set_up, work.solve(is_double))

    def set_up(self, jacobian: Linearisation) -> None:
        problem, limit = jacobian.problem, jacobian.problem.tuning.factor.error
        try:
            precision = np.float64 if self._needs_double else self.precision
            lu = self._factorise(jacobian, precision)
            if not self.error <= limit and precision is np.float32:
                self.precision = np.float64
                self._factorise(jacobian, np.float64)
            self.is_entrywise = self._needs_double or self.precision is np.float64
            # A Krylov method would pick another of a singular system's solutions.
            is_ambiguous = lu.is_singular and not problem.callbacks.is_direct
            if is_ambiguous or not self.error <= limit:
                raise Breakdown
            if lu.is_singular:
                lu.allow_rounding(self._part.extend(jacobian.point.x))
        except BaseException:
            self.release()
            raise

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        problem.tally.linear_iterations += 1
        if self._lu is None:
            raise Breakdown
        if (solution := self._lu.solve(self._part.extend(rhs), transpose)) is None:
            raise Breakdown
        return self._part.restrict(solution)

    def raise_precision(self) -> bool:
        self.precision = np.float64
        return not self.is_entrywise

    def release(self) -> None:
        if self._lu is not None:  # the plan stays
            self._lu.release()

    def _native(self, problem: Problem, sources: tuple[str, ...]) -> Native:
        if sources not in self._natives:
            self._natives[sources] = Native(problem.ranks, *sources)
        return self._natives[sources]

    def _factorise(self, jacobian: Linearisation, precision: Any) -> SparseLU:
        problem, ranks = jacobian.problem, jacobian.problem.ranks
        # Both precisions are asked for, so that the second is there when the first has failed.
        with suppress(Unsupported):
            all_of(partial(self._native, problem, s) for s in (PLAN_SOURCES, *SOURCES.values()))
        if not self._natives.keys() >= {PLAN_SOURCES, SOURCES[precision]}:
            raise Breakdown
        try:
            values, pattern = self._entries.read(problem, jacobian.matrix())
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
        ranks = problem.ranks
        self._lu = None
        if not ranks.any(pattern.is_free.any()):
            raise Breakdown
        self._part = Subdomain(ranks)
        pattern = self._part.divide(pattern, values)
        if pattern.shared > self._widest_interface:  # it would cost more than all else should
            raise Breakdown
        native = self._natives[PLAN_SOURCES]
        self._lu = SparseLU(native, pattern, self._part.entries(values), Sharing(ranks))
        return self._lu


def _applies(problem: Problem, costs: UnitCosts) -> bool:
    layout, limits = problem.layout, problem.tuning.factor
    ranks, unknowns = limits.limits_3d if costs.dimension == 3 else limits.limits_2d
    return (
        problem.ranks.size <= ranks
        and limits.fewest_unknowns <= costs.unknowns <= unknowns
        and costs.entries <= _MOST_ENTRIES
        and layout.dtype.kind == "f"
        and layout.may_compile
        and problem.callbacks.solves_within(problem.tuning.krylov.tightest)
    )
