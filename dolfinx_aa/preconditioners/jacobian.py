"""The user's Jacobian and linear solver as P. PETSc keeps the factor or the hierarchy."""

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.linear import LinearSolve
from dolfinx_aa.problem.problem import Iterate, Problem


class UserJacobian(Preconditioner):
    """With ``rtol`` zero, its step is the very one that the user's Newton would take."""

    name = "jacobian"
    _solve: LinearSolve | None = None

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price:
        if problem.callbacks.is_direct:
            set_up, solve, counted = costs.factorisation, costs.substitution, costs.substitution
        else:
            set_up, solve, counted = costs.user_solve, costs.user_solve, costs.product
        digit = (costs.iteration + solve) / tuning.FRESH_DIGITS
        return Price(costs.assembly + set_up, digit, counted)

    def build(self, problem: Problem, point: Iterate) -> None:
        problem.jacobian(point)

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        ksp = problem.callbacks.ksp
        self._solve = self._solve or LinearSolve(problem.callbacks.vector)
        own_tolerance = ksp.getTolerances()[0]
        ksp.setTolerances(rtol=max(own_tolerance, rtol))
        try:
            return -self._solve(problem, ksp, residual, must_converge=False)
        except Breakdown:
            if problem.callbacks.is_direct:  # a factor that has failed may fail on every matrix
                operators = ksp.getOperators()
                ksp.getPC().reset()
                ksp.setOperators(*operators)
            raise
        finally:
            ksp.setTolerances(rtol=own_tolerance)

    def leftover(self, problem: Problem, rtol: float) -> float:
        callbacks = problem.callbacks
        return 0.0 if callbacks.is_direct else max(rtol, callbacks.ksp.getTolerances()[0])

    def destroy(self) -> None:
        if self._solve is not None:
            self._solve.destroy()
