"""A Jacobian as P, under our banded LU. On a small problem that makes Newton's steps cheap."""

import numpy as np

from dolfinx_aa.codegen.aij import Sequential, is_handled
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.band import BandedLU, BandWork, band_of
from dolfinx_aa.linear.base import Breakdown, LinearSolver, Price, Traits, UnitCosts, price_of
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

SOURCES = "jit/arrays.h", "linalg/band.c", "nonlinear/batch.c"  # one build serves both
_BULGE = 3  # its storage is as wide as its widest row, which may be this many times the mean


class BandedJacobian(LinearSolver):
    """Stands in for the user's solver on one rank, in full precision."""

    name = "banded jacobian"
    is_own_factor = True
    is_entrywise = True
    error = np.finfo(float).eps
    _work: BandWork | None = None
    _matrix: Sequential | None = None

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        layout, tuning = problem.layout, problem.tuning
        applies = problem.ranks.size == 1 and layout.dtype == np.float64 and layout.may_compile
        if not (applies and problem.callbacks.solves_within(tuning.krylov.tightest)):
            return None
        work = self._work or BandWork.expected(costs.unknowns, costs.entries, costs.dimension)
        if work.half > tuning.factor.widest_band:
            return None
        return price_of(problem, costs, costs.assembly + work.factorisation(), work.solve())

    def set_up(self, jacobian: Linearisation) -> None:
        matrix = jacobian.matrix()
        if self._matrix is None or not self._matrix.is_view_of(matrix):
            self._plan(jacobian.problem, matrix)
        assert self._matrix is not None and self.band is not None
        if not self.band.factorise(self._matrix.values()):
            raise Breakdown

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        assert self.band is not None
        problem.tally.linear_iterations += 1
        return self.band.solve(rhs, transpose)

    def _plan(self, problem: Problem, matrix: object) -> None:
        self._matrix = None
        try:
            native = Native(problem.ranks, *SOURCES)
        except Unsupported as refusal:
            raise Breakdown from refusal
        if not is_handled(matrix) or problem.callbacks.has_null_space():
            raise Breakdown
        view = Sequential(matrix)
        band = band_of(*view.pattern())
        self._work = band.work
        if band.half > _BULGE * problem.tuning.factor.widest_band:
            raise Breakdown
        self._matrix = view
        self.band = BandedLU(native, band)
