"""The user's Jacobian and linear solver as P. PETSc keeps the factor or the hierarchy."""

from time import perf_counter

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc, tuning
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.ksp_costs import KspCosts
from dolfinx_aa.preconditioners.linear import LinearSolve, raise_as_breakdown
from dolfinx_aa.problem.problem import Iterate, Problem


class UserJacobian(Preconditioner):
    """With ``rtol`` zero, its step is the one that the user's Newton would take.

    Under a Krylov method, a dear set-up such as a multigrid hierarchy serves for later Jacobians
    too, until the iterations that this has added would have paid for a new one.
    """

    name = "jacobian"
    is_entrywise = True
    _solve: LinearSolve | None = None

    def __init__(self) -> None:
        self._costs = KspCosts()
        self._may_keep = self._is_kept = self._is_set_up = False

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price:
        set_up, solve, counted = self._costs.quote(problem, costs, traits)
        self._may_keep = not traits.needs_users_bits and self._costs.is_worth_keeping
        digit = (costs.iteration + solve) / tuning.FRESH_DIGITS
        return Price(costs.assembly + (0.0 if self._keeps() else set_up), digit, counted)

    def build(self, problem: Problem, point: Iterate) -> None:
        problem.callbacks.prepare_ksp(problem.jacobian(point))
        self._is_kept = self._keeps() and not problem.callbacks.is_direct
        self._is_set_up = self._is_kept

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        ksp = problem.callbacks.ksp
        try:
            if self._is_kept and (step := self._try_kept(problem, residual, rtol)) is not None:
                return step
            if not self._is_set_up:
                self._set_up(problem)
            return self._step(problem, residual, rtol)
        except Breakdown:
            self._is_set_up = False
            if problem.callbacks.is_direct:  # a factor that has failed may fail on every matrix
                operators = ksp.getOperators()
                ksp.getPC().reset()
                ksp.setOperators(*operators)
            raise

    def leftover(self, problem: Problem, rtol: float) -> float:
        callbacks = problem.callbacks
        return 0.0 if callbacks.is_direct else max(rtol, callbacks.ksp.getTolerances()[0])

    def destroy(self) -> None:
        if self._solve is not None:
            self._solve.destroy()

    def _keeps(self) -> bool:
        return self._may_keep and self._is_set_up and not self._costs.is_worn_out

    def _set_up(self, problem: Problem) -> None:
        began = perf_counter()
        try:
            problem.callbacks.ksp.setUp()
        except PETSc.Error as error:
            raise_as_breakdown(error)
        self._is_set_up = True
        self._costs.book_set_up(problem, perf_counter() - began)

    def _try_kept(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        """With the old set-up, and no more iterations than a new one would cost."""
        ksp = problem.callbacks.ksp
        pc, limit, raises = ksp.getPC(), ksp.getTolerances()[3], ksp.getErrorIfNotConverged()
        (was_reused,) = libpetsc.get("PCGetReusePreconditioner", pc, libpetsc.Flag)
        pc.setReusePreconditioner(True)
        ksp.setErrorIfNotConverged(False)
        ksp.setTolerances(max_it=min(limit, self._costs.patience(self.leftover(problem, rtol))))
        try:
            step = self._step(problem, residual, rtol)
            if ksp.getConvergedReason() > 0:
                return step
        except Breakdown:
            pass
        finally:
            pc.setReusePreconditioner(bool(was_reused))
            ksp.setErrorIfNotConverged(raises)
            ksp.setTolerances(max_it=limit)
        self._is_kept = self._is_set_up = False
        return None

    def _step(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        ksp = problem.callbacks.ksp
        self._solve = self._solve or LinearSolve(problem.callbacks.vector)
        own_tolerance, began = ksp.getTolerances()[0], perf_counter()
        if is_looser := rtol > own_tolerance:
            ksp.setTolerances(rtol=rtol)
        try:
            step = -self._solve(problem, ksp, residual, must_converge=False)
        finally:
            if is_looser:
                ksp.setTolerances(rtol=own_tolerance)
        seconds = perf_counter() - began
        self._costs.book_solve(problem, seconds, max(own_tolerance, rtol), self._is_kept)
        return step
