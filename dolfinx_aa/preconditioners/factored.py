"""A frozen Jacobian as P, factored in single precision on the first rank."""

import numpy as np

from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.factor import SOURCES, SingleLU
from dolfinx_aa.preconditioners.jacobian import FrozenJacobian
from dolfinx_aa.preconditioners.own_matrix import OwnMatrix
from dolfinx_aa.problem.system import Iterate, System
from dolfinx_aa.result import Breakdown, Reason

_LARGEST_ERROR = 0.02  # beyond it the matrix is singular, or too ill-conditioned for 7 digits


class FactoredJacobian(FrozenJacobian):
    """Stands in for the user's direct solver. Construction is collective.

    Args:
        system: The problem, with real scalars.
        own: The fused matrix, or None to take the user's.

    Raises:
        Unsupported: There is no compiler.
    """

    name = "factored jacobian"

    def __init__(self, system: System, own: OwnMatrix | None) -> None:
        super().__init__(system)
        self._own, self._native = own, Native(system.ranks, *SOURCES)
        self._pattern: list[np.ndarray] = []
        self._unit = 1.0  # of the entries, which may lie beyond the range of single precision
        self._lu: SingleLU | None = None  # on the first rank only
        self._ends = np.cumsum(system.ranks.comm.allgather(system.layout.size))

    @property
    def is_planned(self) -> bool:
        """Whether the unknowns have been ordered, which costs more than a factorisation."""
        return bool(self._pattern)

    def prepare(self, point: Iterate) -> None:
        ranks = self.system.ranks
        try:
            values = self._stock_values(point) if self._own is None else self._fused_values(point)
            if not ranks.max(ranks.call(self._factorise, self._gather(values))) <= _LARGEST_ERROR:
                raise Breakdown(Reason.LINEAR_SOLVE_FAILED)
        except BaseException:  # nothing half built stays, and the user's solver gets the memory
            self._pattern, self._lu = [], None
            raise
        self.amplification = 1.0

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        ranks, whole = self.system.ranks, self._gather(residual)
        self.system.tally.linear_iterations += 1
        step = np.zeros_like(whole)
        if self._lu is not None:
            step[self._free] = self._lu.solve(whole.take(self._free)) / -self._unit
        return step if ranks.size == 1 else ranks.comm.scatter(np.split(step, self._ends[:-1]))

    def _fused_values(self, point: Iterate) -> np.ndarray:
        assert self._own is not None
        matrix = self._own.assemble(point)
        if self._pattern_changed():
            self._select(*matrix.entries())
        return matrix.values.take(self._places)

    def _stock_values(self, point: Iterate) -> np.ndarray:
        matrix = self.system.linearise(point)
        if matrix.getType() not in ("seqaij", "mpiaij") or self.system.host.needs_own_solver():
            raise Breakdown(Reason.LINEAR_SOLVE_FAILED)
        starts, columns, values = matrix.getValuesCSR()
        if self._pattern_changed(starts, columns):
            rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
            self._select(rows, columns, np.arange(len(columns)))
        values = values.take(self._places)
        self._unit = self.system.ranks.max(np.abs(values).max(initial=0.0))
        return (values / self._unit).astype(np.float32)

    def _pattern_changed(self, *pattern: np.ndarray) -> bool:
        before, self._pattern = self._pattern, [self.system.constrained, *pattern]
        same = bool(before) and all(map(np.array_equal, before, self._pattern))
        return self.system.ranks.any(not same)

    def _select(self, rows: np.ndarray, columns: np.ndarray, places: np.ndarray) -> None:
        """Keep the entries between free unknowns, given each one's global row and column."""
        is_free = np.ones(self.system.layout.size, bool)
        is_free[self.system.constrained] = False
        is_free = np.concatenate(self.system.ranks.comm.allgather(is_free))
        kept = is_free.take(rows) & is_free.take(columns)
        number = np.cumsum(is_free, dtype=np.int32) - 1
        self._free, self._places, self._lu = np.flatnonzero(is_free), places[kept], None
        self._entries = [self._gather(number.take(indices[kept])) for indices in (rows, columns)]

    def _factorise(self, values: np.ndarray) -> float:
        if self.system.ranks.rank != 0:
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
        ranks = self.system.ranks
        if ranks.size == 1:
            return values
        return np.concatenate(ranks.comm.gather(values) or [values[:0]])
