"""A kept Jacobian as P, factored in single precision on the first rank."""

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.factor import SOURCES, SingleLU
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.own_matrix import OwnMatrix
from dolfinx_aa.problem.problem import Iterate, Problem


class FactoredJacobian(Preconditioner):
    """Stands in for the user's direct solver."""

    name = "factored jacobian"

    def __init__(self, own_matrix: OwnMatrix | None = None) -> None:
        super().__init__(own_matrix)
        self._can_compile = True
        self._pattern: list[np.ndarray] = []
        self._unit = 1.0  # of the entries, which may lie beyond the range of single precision
        self._lu: SingleLU | None = None  # on the first rank only

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        layout = problem.layout
        ranks, unknowns = tuning.FACTOR_LIMITS[max(costs.dimension, 2)]
        fits = problem.ranks.size <= ranks and tuning.FACTOR_FEWEST <= costs.unknowns <= unknowns
        applies = problem.callbacks.is_direct and layout.dtype.kind == "f" and layout.may_compile
        if not (fits and applies and self._can_compile and costs.entries <= tuning.FACTOR_ENTRIES):
            return None
        is_fused = self._own_matrix is not None and self._own_matrix.is_possible
        build = costs.fused_assembly if is_fused else costs.assembly
        build += costs.own_factor_share * costs.factorisation
        solve = costs.own_factor_share * costs.substitution
        return Price(build, (costs.iteration + solve) / tuning.FRESH_DIGITS, solve)

    def build(self, problem: Problem, point: Iterate) -> None:
        ranks = self._ranks = problem.ranks
        try:
            if not self._pattern:
                self._native = Native(ranks, *SOURCES)
                self._ends = np.cumsum(ranks.comm.allgather(problem.layout.size))
            values = self._gather(self._values(problem, point))
            self.error = ranks.max(ranks.call(self._factorise, values)) + float(
                np.finfo(np.float32).eps
            )
            if not self.error <= tuning.FACTOR_ERROR:
                raise Breakdown
        except Unsupported as refusal:
            self._can_compile = False
            raise Breakdown from refusal
        except BaseException:  # nothing half built stays, and the user's solver gets the memory
            self._pattern, self._lu = [], None
            raise

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        ranks, whole = problem.ranks, self._gather(residual)
        problem.tally.linear_iterations += 1
        step = np.zeros_like(whole)
        if self._lu is not None:
            step[self._free] = self._lu.solve(whole.take(self._free)) / -self._unit
        return step if ranks.size == 1 else ranks.comm.scatter(np.split(step, self._ends[:-1]))

    def _values(self, problem: Problem, point: Iterate) -> np.ndarray:
        matrix = self._own_matrix.assemble(problem, point) if self._own_matrix else None
        if matrix is None:
            return self._stock_values(problem, point)
        if self._pattern_changed(problem):
            self._select(problem, *matrix.entries())
        return matrix.values.take(self._places)

    def _stock_values(self, problem: Problem, point: Iterate) -> np.ndarray:
        matrix = problem.jacobian(point)
        if matrix.getType() not in ("seqaij", "mpiaij") or problem.callbacks.has_null_space():
            raise Breakdown
        starts, columns, values = matrix.getValuesCSR()
        if self._pattern_changed(problem, starts, columns):
            rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
            self._select(problem, rows, columns, np.arange(len(columns)))
        values = values.take(self._places)
        self._unit = problem.ranks.max(np.abs(values).max(initial=0.0))
        return (values / self._unit).astype(np.float32)

    def _pattern_changed(self, problem: Problem, *pattern: np.ndarray) -> bool:
        before, self._pattern = self._pattern, [problem.constrained, *pattern]
        same = bool(before) and all(map(np.array_equal, before, self._pattern))
        return problem.ranks.any(not same)

    def _select(
        self, problem: Problem, rows: np.ndarray, columns: np.ndarray, places: np.ndarray
    ) -> None:
        """Keep the entries between free unknowns, given each one's global row and column."""
        is_free = np.ones(problem.layout.size, bool)
        is_free[problem.constrained] = False
        is_free = np.concatenate(problem.ranks.comm.allgather(is_free))
        kept = is_free.take(rows) & is_free.take(columns)
        number = np.cumsum(is_free, dtype=np.int32) - 1
        self._free, self._places, self._lu = np.flatnonzero(is_free), places[kept], None
        self._entries = [self._gather(number.take(indices[kept])) for indices in (rows, columns)]

    def _factorise(self, values: np.ndarray) -> float:
        if self._ranks.rank != 0:
            return 0.0
        if not values.size:
            return np.inf
        if self._lu is None:
            rows, columns = self._entries
            self._lu = SingleLU(self._native, len(self._free), rows, columns, values)
            self._entries = []
        return self._lu.factorise(values)

    def _gather(self, values: np.ndarray) -> np.ndarray:
        """All ranks' values on the first, and none on the others."""
        ranks = self._ranks
        if ranks.size == 1:
            return values
        return np.concatenate(ranks.comm.gather(values) or [values[:0]])
