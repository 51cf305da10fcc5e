"""The user's Jacobian and linear solver as P. PETSc keeps the factor or the hierarchy."""

from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa.linalg.work import Work
from dolfinx_aa.linear.base import Breakdown, Need, Price, Traits, UnitCosts
from dolfinx_aa.linear.kept_ksp import KeptKsp
from dolfinx_aa.linear.ksp_costs import Quote, users_kind
from dolfinx_aa.linear.null_vector import NullVector
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

_FEWEST_PER_DIGIT = 2.0
_PETSC_FLOP, _PETSC_ENTRY, _PETSC_CALL, _PACKAGE_CALL = 0.5, 1.5, 15e3, 400e3


class UserJacobian(KeptKsp):
    """With ``rtol`` zero, its step is the one that the user's Newton would take."""

    name = "jacobian"
    is_users = True
    is_entrywise = True

    def __init__(self) -> None:
        super().__init__()
        self._null_vector = NullVector()
        self._may_project = False

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price:
        ksp = problem.callbacks.ksp
        self._may_project = traits.need is not Need.USERS_BITS
        if problem.callbacks.is_direct:
            return self._price(problem, costs, traits, _direct(ksp.getPC(), costs))
        set_up, iteration, share = users_kind(problem)
        per_digit = max(share * costs.iterations_per_digit(traits.mass_share), _FEWEST_PER_DIGIT)
        if ksp.getType() == "preonly":
            per_digit = 0.0
        expected = Quote(set_up, iteration, per_digit).times(costs.product)
        return self._price(problem, costs, traits, expected)

    def set_up(self, jacobian: Linearisation) -> None:
        jacobian.problem.callbacks.prepare_ksp(jacobian.matrix())
        self._take_new_matrix()
        self._null_vector.renew(jacobian.point.x)

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        try:
            solve = partial(super().solve, problem, rtol=rtol, transpose=transpose)
            if transpose or not (self._may_project and problem.callbacks.is_direct):
                return solve(rhs)
            return self._null_vector.remove_from(problem, solve(rhs), solve)
        except Breakdown:
            if problem.callbacks.is_direct:
                _drop_factor(problem.callbacks.ksp)
            raise

    def linear_residual(self, problem: Problem, rtol: float) -> float:
        callbacks = problem.callbacks
        return 0.0 if callbacks.is_direct else max(rtol, callbacks.ksp.getTolerances()[0])

    def _ksp(self, problem: Problem) -> Any:
        return problem.callbacks.ksp

    def _solve_to(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool
    ) -> np.ndarray:
        ksp = problem.callbacks.ksp
        if not rtol or rtol <= (own_tolerance := ksp.getTolerances()[0]):
            return self._solved(problem, rhs, transpose, must_converge=False)
        ksp.setTolerances(rtol=rtol)
        try:
            return self._solved(problem, rhs, transpose, must_converge=False)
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
