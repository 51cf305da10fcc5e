"""A kept Jacobian as P, solved to a few digits by CG or BiCGStab with Jacobi."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.codegen.emitter import can_unroll
from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.linear.base import Breakdown, LinearSolver, Price, Traits, UnitCosts
from dolfinx_aa.linear.fused_krylov import FusedKrylov
from dolfinx_aa.linear.ksp_costs import POINTWISE, Difficulty, needs_coarse_levels
from dolfinx_aa.linear.petsc import KspSolve, is_symmetric
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem


class InexactJacobian(LinearSolver):
    """On a fused single-precision matrix if there can be one, and else on the user's."""

    name = "inexact jacobian"
    is_iterative = True
    _fused: FusedKrylov | None = None
    _matrix: FusedMatrix | None = None
    _is_refused = False
    _ksp: Any = None
    _limit: int
    _has_worked = False

    def __init__(self) -> None:
        self._difficulty = Difficulty()

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        if traits.is_saddle_point or not traits.allows_rough_solves:
            return None
        if needs_coarse_levels(problem, costs, traits):
            return None
        is_fused = self._form(problem) is not None
        product = costs.fused_product if is_fused else POINTWISE[1] * costs.product
        digit = self._difficulty.per_digit(costs.iterations_per_digit(traits.mass_share)) * product
        is_steady = traits.mass_share <= problem.tuning.selection.no_mass
        if is_steady and problem.callbacks.is_direct and not self._has_worked:
            digit *= problem.tuning.krylov.untried_penalty
        digit += costs.iteration / problem.tuning.selection.fresh_digits
        return Price(costs.fused_assembly if is_fused else costs.assembly, digit, product)

    def set_up(self, jacobian: Linearisation) -> None:
        problem, point = jacobian
        self.error = problem.tuning.krylov.tightest
        fused = self._assemble(problem, point)
        self.fills_matrix = fused is None
        if fused:
            self._fused = self._fused or FusedKrylov(problem.layout)
            self._fused.set_matrix(fused, problem.constraints, problem.random_signs())
            self._inverse_diagonal = self._fused.inverse_diagonal
            return
        matrix = jacobian.matrix()
        if self._ksp is None:
            self._ksp = PETSc.KSP().create(problem.ranks.comm)
            self._ksp.getPC().setType("jacobi")
            template = matrix.createVecRight()  # of a nest, perhaps not the user's kind
            self._solve = KspSolve(template)
            template.destroy()
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg" if is_symmetric(problem, matrix) else "bcgs")
        diagonal = jacobian.diagonal()
        assert diagonal is not None
        self._inverse_diagonal = 1 / diagonal

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        rtol = max(rtol, self.error)
        before = problem.tally.linear_iterations
        if self._fused is not None:
            if transpose and not self._fused.is_symmetric:
                raise Breakdown
            solution = self._fused.solve(rhs, rtol, self._limit, problem.tally)
        else:
            self._ksp.setTolerances(rtol=rtol, max_it=self._limit)
            solution = self._solve(problem, self._ksp, rhs, True, transpose)
        self._has_worked = True
        self._difficulty.book(problem.tally.linear_iterations - before, rtol)
        return solution

    def limit_iterations(self, most: int) -> None:
        self._limit = most

    def estimate(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse_diagonal * rhs

    def renew(self) -> None:
        self._is_refused = False

    def destroy(self) -> None:
        if self._ksp is not None:
            self._solve.destroy()
            self._ksp.destroy()

    def _form(self, problem: Problem) -> Any:
        """The Jacobian, unless it is known not to fit our matrix."""
        forms = problem.callbacks.forms
        may_fuse = problem.layout.may_compile and not self._is_refused
        blocks = forms.jacobian_diagonal if forms and may_fuse else []
        if len(blocks) != 1 or blocks[0] is None:
            return None
        dofmap = blocks[0].function_spaces[0].dofmap
        return blocks[0] if can_unroll(dofmap.dof_layout.num_dofs * dofmap.bs, "matrix") else None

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
