"""A kept Jacobian as P, solved to a few digits by CG or BiCGStab with Jacobi."""

from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import tuning
from dolfinx_aa.codegen.emitter import can_unroll
from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.meter import Meter
from dolfinx_aa.preconditioners.base import Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.fused_krylov import FusedKrylov
from dolfinx_aa.preconditioners.ksp_costs import POINTWISE, Difficulty, needs_coarse_levels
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
    _limit, _has_worked = tuning.KRYLOV_LIMITS[1], False

    def __init__(self) -> None:
        self._difficulty, self._meter = Difficulty(), Meter()

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        if traits.has_zero_diagonal or traits.needs_entries or not traits.fields_are_comparable:
            return None
        if needs_coarse_levels(problem, costs, traits):
            return None
        is_fused = self._form(problem) is not None
        product = costs.fused_product if is_fused else POINTWISE[1] * costs.product
        product = self._meter.cost or product
        digit = self._difficulty.per_digit(costs.iterations_per_digit(traits.mass_share)) * product
        is_steady = traits.mass_share <= tuning.NO_MASS
        if is_steady and problem.callbacks.is_direct and not self._has_worked:
            digit *= tuning.GAMBLE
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
            template = matrix.createVecRight()  # of a nest, perhaps not the user's kind
            self._solve = LinearSolve(template)
            template.destroy()
        self._ksp.setOperators(matrix)
        self._ksp.setType("cg" if is_symmetric(problem, matrix) else "bcgs")
        diagonal = matrix.getDiagonal()
        self._inverse_diagonal = 1 / read(diagonal)
        diagonal.destroy()

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        rtol, before = max(rtol, tuning.TIGHTEST_FORCING), problem.tally.linear_iterations
        began = perf_counter()
        if self._fused is not None:
            step = self._fused.solve(-residual, rtol, self._limit, problem.tally)
        else:
            self._ksp.setTolerances(rtol=rtol, max_it=self._limit)
            step = -self._solve(problem, self._ksp, residual, must_converge=True)
        self._has_worked, iterations = True, problem.tally.linear_iterations - before
        self._difficulty.book(iterations, rtol)
        if problem.reads_clock:
            self._meter.read(problem.ranks, (perf_counter() - began) / (iterations + 1))
        return step

    def limit_iterations(self, most: int) -> None:
        self._limit = most

    def estimate(self, problem: Problem, residual: np.ndarray) -> np.ndarray:
        return -self._inverse_diagonal * residual

    def renew(self) -> None:
        self._is_refused, self._meter = False, Meter()

    def destroy(self) -> None:
        if self._ksp is not None:
            self._solve.destroy()
            self._ksp.destroy()

    def _form(self, problem: Problem) -> Any:
        """The Jacobian, unless it is known not to fit our matrix."""
        forms = problem.callbacks.forms
        is_open = problem.layout.may_compile and not self._is_refused
        blocks = forms.jacobian_diagonal if forms and is_open else []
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
