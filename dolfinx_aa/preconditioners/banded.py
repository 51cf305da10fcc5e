"""A Jacobian as P, under our banded LU. On a small problem that makes Newton's steps cheap."""

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.codegen.aij import Sequential, is_handled
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.band import BandedLU, BandWork, band_of
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.problem.problem import Iterate, Problem

SOURCES = "jit/arrays.h", "linalg/band.c", "nonlinear/compiled.c"  # one build serves both


class BandedJacobian(Preconditioner):
    """Stands in for the user's solver on one rank, in full precision.

    Attributes:
        lu: The factor, once it has been built.
    """

    name = "banded jacobian"
    is_entrywise = True
    error = np.finfo(float).eps
    _work: BandWork | None = None
    _matrix: Sequential | None = None

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        layout, work = problem.layout, self._work
        applies = problem.ranks.size == 1 and layout.dtype == np.float64 and layout.may_compile
        work = work or BandWork.expected(costs.unknowns, costs.entries, costs.dimension)
        if not (
            applies and problem.callbacks.solves_accurately and work.half <= tuning.WIDEST_BAND
        ):
            return None
        solve = work.solve()
        digit = (costs.iteration + solve) / tuning.FRESH_DIGITS
        return Price(costs.assembly + work.factorisation(), digit, solve)

    def build(self, problem: Problem, point: Iterate) -> None:
        matrix = problem.jacobian(point)
        if self._matrix is None or not self._matrix.is_view_of(matrix):
            self._plan(problem, matrix)
        assert self._matrix is not None
        if not self.lu.factorise(self._matrix.values()):
            raise Breakdown

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        problem.tally.linear_iterations += 1
        return self.lu.step(residual)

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
        if band.half > tuning.WIDEST_BAND * tuning.BAND_BULGE:
            raise Breakdown
        self._matrix, self.lu = view, BandedLU(native, band)
