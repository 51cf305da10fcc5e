"""A kept Jacobian as P, solved to a few digits by CG or BiCGStab with Jacobi."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import tuning
from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.preconditioners.base import Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.fused_krylov import FusedKrylov
from dolfinx_aa.preconditioners.linear import LinearSolve, is_symmetric
from dolfinx_aa.problem.callbacks import read
from dolfinx_aa.problem.problem import Iterate, Problem


class InexactJacobian(Preconditioner):
    """On a fused single-precision matrix if there can be one, and else on the user's."""

    name = "inexact jacobian"
    is_iterative = True
    error = tuning.TIGHTEST_FORCING
    _fused: FusedKrylov | None = None
    _matrix: FusedMatrix | None = None
    _is_refused = False
    _ksp: Any = None
    _limit = tuning.KRYLOV_LIMITS[0]

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        if traits.has_zero_diagonal or traits.needs_entries or not traits.fields_are_comparable:
            return None
        is_fused = self._form(problem) is not None
        product = costs.fused_product if is_fused else costs.product
        fewest, most = tuning.KRYLOV_LIMITS
        rival = costs.factorisation if problem.callbacks.is_direct else costs.user_solve
        self._limit = int(min(max(min(costs.own_factor_share, 1) * rival / product, fewest), most))
        digit = costs.iterations_per_digit(traits.mass_share) * product
        digit += costs.iteration / tuning.FRESH_DIGITS
        return Price(costs.fused_assembly if is_fused else costs.assembly, digit, product)

    def build(self, problem: Problem, point: Iterate) -> None:
        if fused := self._assemble(problem, point):
            self._fused = self._fused or FusedKrylov(problem.layout)
            self._fused.set_matrix(fused, problem.constrained, problem.random_signs())
            self._inverse_diagonal = self._fused.inverse_diagonal
            return
        matrix = problem.jacobian(point)
        if self._ksp is None:
            self._ksp = PETSc.KSP().create(problem.ranks.comm)
            self._ksp.getPC().setType("jacobi")
            self._solve = LinearSolve(problem.callbacks.vector)
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg" if is_symmetric(problem, matrix) else "bcgs")
        diagonal = matrix.getDiagonal()
        self._inverse_diagonal = 1 / read(diagonal)
        diagonal.destroy()

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        rtol = max(rtol, tuning.TIGHTEST_FORCING)
        if self._fused is not None:
            return self._fused.solve(-residual, rtol, self._limit, problem.tally)
        self._ksp.setTolerances(rtol=rtol, max_it=self._limit)
        return -self._solve(problem, self._ksp, residual, must_converge=True)

    def estimate(self, problem: Problem, residual: np.ndarray) -> np.ndarray:
        return -self._inverse_diagonal * residual

    def renew(self) -> None:
        self._is_refused = False

    def destroy(self) -> None:
        if self._ksp is not None:
            self._solve.destroy()
            self._ksp.destroy()

    def _form(self, problem: Problem) -> Any:
        """The Jacobian, unless it is known not to fit our matrix."""
        forms = problem.callbacks.forms
        is_open = problem.layout.may_compile and not self._is_refused
        blocks = forms.jacobian_diagonal if forms and is_open else []
        return blocks[0] if len(blocks) == 1 else None

    def _assemble(self, problem: Problem, point: Iterate) -> FusedMatrix | None:
        if self._matrix is None and (form := self._form(problem)) is not None:
            try:
                self._matrix = FusedMatrix(problem.ranks, FusedForm(problem.ranks, form, "matrix"))
            except Unsupported:
                self._is_refused = True
        if self._matrix is not None:
            problem.tally.jacobian_assemblies += 1
            problem.layout.load(point.newton_x)
            self._matrix.assemble()
        return self._matrix
