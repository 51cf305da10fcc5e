"""A kept Jacobian as P, under our own factor, in single precision if that is enough."""

from typing import Any

import numpy as np

from dolfinx_aa.codegen import aij
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown, LinearSolver, Need, Price, Traits, UnitCosts, price_of
from dolfinx_aa.linear.entries import Entries
from dolfinx_aa.linear.own_factor import MOST_ENTRIES, OwnFactor
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem


class FactoredJacobian(LinearSolver):
    """Stands in for the user's solver.

    Attributes:
        precision: That of the factor. Once single has not been enough, it stays double.
    """

    name = "factored jacobian"
    is_own_factor = True

    def __init__(self) -> None:
        self.precision: Any = np.float32
        self._entries = Entries()
        self._factor = OwnFactor()
        self._needs_double = False
        self._factored: object = None  # the version of the matrix, and the precision
        self._widest_interface = 0.0

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        self._needs_double = traits.need is not Need.ANY
        if not _applies(problem, costs):
            return None
        limits, count = problem.tuning.factor, problem.ranks.size
        whole = Work.expected(costs.unknowns, costs.entries, costs.dimension)
        self._widest_interface = max(limits.interface, (1.5 * whole.flops) ** (1 / 3))
        work = self._factor.work or whole.among(count)
        is_double = self.precision is np.float64 or self._needs_double
        if not problem.callbacks.is_direct:  # the script may have chosen its solver to save memory
            fixed, per_entry = limits.spare_bytes
            size = work.factor_entries * (8 if is_double else 4)
            if size > fixed + per_entry * costs.entries / count:
                return None
        set_up = costs.assembly + work.factorisation(is_double)
        if self._factor.work is None:
            set_up += work.planning()
        return price_of(problem, costs, set_up, work.solve(is_double))

    def set_up(self, jacobian: Linearisation) -> None:
        problem, limit = jacobian.problem, jacobian.problem.tuning.factor.error
        try:
            precision = np.float64 if self._needs_double else self.precision
            self._factorise(jacobian, precision)
            if not self.error <= limit and precision is np.float32:
                self.precision = np.float64
                self._factorise(jacobian, np.float64)
            self.is_entrywise = self._needs_double or self.precision is np.float64
            is_singular = self._factor.lu is not None and self._factor.lu.is_singular
            # A Krylov method would pick another of a singular system's solutions.
            is_ambiguous = is_singular and not problem.callbacks.is_direct
            if is_ambiguous or not self.error <= limit:
                raise Breakdown
            if is_singular:
                self._factor.allow_rounding(jacobian.point.x)
        except BaseException:
            self.release()
            raise

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        problem.tally.linear_iterations += 1
        return self._factor.solve(rhs, transpose)

    def raise_precision(self) -> bool:
        self.precision = np.float64
        return not self.is_entrywise

    def release(self) -> None:
        self._factored = None
        self._factor.release()

    def _factorise(self, jacobian: Linearisation, precision: Any) -> None:
        problem, ranks = jacobian.problem, jacobian.problem.ranks
        self._factor.load(ranks, precision)
        try:
            matrix = jacobian.matrix()
            values, pattern = self._entries.read(ranks, matrix, problem.constraints)
            wanted = aij.version(matrix), precision
            if not ranks.any(pattern is not None or wanted != self._factored):
                return
            if pattern is not None:
                self._factor.plan(ranks, pattern, values, self._widest_interface)
            self.error = self._factor.factorise(ranks, values, precision) + problem.layout.eps
            self._factored = wanted
        except BaseException as error:
            self._entries.forget()  # its pattern may not have been taken up
            if isinstance(error, MemoryError):
                raise Breakdown from error
            raise


def _applies(problem: Problem, costs: UnitCosts) -> bool:
    layout, limits = problem.layout, problem.tuning.factor
    ranks, unknowns = limits.limits_3d if costs.dimension == 3 else limits.limits_2d
    return (
        problem.ranks.size <= ranks
        and limits.fewest_unknowns <= costs.unknowns <= unknowns
        and costs.entries <= MOST_ENTRIES
        and layout.dtype.kind == "f"
        and layout.may_compile
        and problem.callbacks.solves_within(problem.tuning.krylov.tightest)
    )
