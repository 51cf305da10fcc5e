"""The user's Jacobian and linear solver as P. PETSc keeps the factor or the hierarchy."""

from typing import Any

import numpy as np

from dolfinx_aa.linalg.work import Work
from dolfinx_aa.preconditioners.base import Breakdown, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.kept_ksp import KeptKsp
from dolfinx_aa.preconditioners.ksp_costs import Quote, users_kind
from dolfinx_aa.problem.problem import Iterate, Problem

_FEWEST_PER_DIGIT = 2.0
_PETSC_FLOP, _PETSC_ENTRY, _PETSC_CALL, _PACKAGE_CALL = 0.5, 1.5, 15e3, 400e3


class UserJacobian(KeptKsp):
    """With ``rtol`` zero, its step is the one that the user's Newton would take."""

    name = "jacobian"
    is_entrywise = True

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price:
        ksp = problem.callbacks.ksp
        if problem.callbacks.is_direct:
            return self._price(costs, traits, _direct(ksp.getPC(), costs))
        set_up, iteration, share = users_kind(problem)
        per_digit = max(share * costs.iterations_per_digit(traits.mass_share), _FEWEST_PER_DIGIT)
        per_digit *= ksp.getType() != "preonly"
        expected = Quote(set_up * costs.product, iteration * costs.product, per_digit)
        return self._price(costs, traits, expected)

    def build(self, problem: Problem, point: Iterate) -> None:
        problem.callbacks.prepare_ksp(problem.jacobian(point))
        self._take_new_matrix()

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        try:
            return super().apply(problem, residual, rtol)
        except Breakdown:
            if problem.callbacks.is_direct:
                _drop_factor(problem.callbacks.ksp)
            raise

    def newton_step(self, problem: Problem, point: Iterate) -> np.ndarray:
        """`build` and `apply` for a direct solver, without measuring what they cost."""
        with problem.timing_operator():
            self.build(problem, point)
            try:
                solve, ksp = self._solver(problem), problem.callbacks.ksp
                return -solve(problem, ksp, point.newton_residual, must_converge=False)
            except Breakdown:
                _drop_factor(problem.callbacks.ksp)
                raise

    def leftover(self, problem: Problem, rtol: float) -> float:
        callbacks = problem.callbacks
        return 0.0 if callbacks.is_direct else max(rtol, callbacks.ksp.getTolerances()[0])

    def _ksp(self, problem: Problem) -> Any:
        return problem.callbacks.ksp

    def _step(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        ksp = problem.callbacks.ksp
        if not rtol or rtol <= (own_tolerance := ksp.getTolerances()[0]):
            return self._solved(problem, residual, must_converge=False)
        ksp.setTolerances(rtol=rtol)
        try:
            return self._solved(problem, residual, must_converge=False)
        finally:
            ksp.setTolerances(rtol=own_tolerance)


def _drop_factor(ksp: Any) -> None:
    """One that has failed may fail on every matrix."""
    operators = ksp.getOperators()
    ksp.getPC().reset()
    ksp.setOperators(*operators)


def _direct(pc: Any, costs: UnitCosts) -> Quote:
    """PETSc's own LU has no overhead and no dense kernels; the packages have both."""
    if pc.getFactorSolverType() not in (None, "petsc"):
        return Quote(costs.factorisation + _PACKAGE_CALL, costs.substitution, 0.0)
    work = Work.expected(costs.unknowns, costs.entries, costs.dimension)
    solve = _PETSC_ENTRY * work.factor_entries + _PETSC_CALL
    return Quote(_PETSC_FLOP * work.flops + 3 * solve, solve, 0.0)
