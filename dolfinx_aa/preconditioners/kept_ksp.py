"""A Jacobian as P, under a PETSc KSP whose set-up may serve for later Jacobians too."""

from abc import abstractmethod
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc, tuning
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.ksp_costs import KspCosts, Quote
from dolfinx_aa.preconditioners.linear import LinearSolve, raise_as_breakdown
from dolfinx_aa.problem.problem import Problem


class KeptKsp(Preconditioner):
    """A dear set-up, such as a multigrid hierarchy, preconditions the current Jacobian.

    It is renewed once the iterations that its age has added would have paid for a new one.
    """

    def __init__(self) -> None:
        self._costs = KspCosts()
        self._solve: LinearSolve | None = None
        self._may_keep = self._is_kept = self._is_set_up = False

    @abstractmethod
    def _ksp(self, problem: Problem) -> Any: ...

    @abstractmethod
    def _step(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        """-P⁻¹F by `_solved`, with the KSP's tolerances as this kind wants them."""

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        try:
            if self._is_kept and (step := self._try_kept(problem, residual, rtol)) is not None:
                return step
            if not self._is_set_up:
                self._set_up(problem)
            return self._step(problem, residual, rtol)
        except Breakdown:
            self._is_set_up = False
            raise

    def destroy(self) -> None:
        if self._solve is not None:
            self._solve.destroy()

    def _price(self, costs: UnitCosts, traits: Traits, expected: Quote) -> Price:
        set_up, iteration, per_digit = self._costs.quote(expected)
        is_dear = per_digit > 0 and set_up > tuning.DEAR_SET_UP * iteration
        self._may_keep = is_dear and not traits.needs_users_bits
        solve = iteration * max(per_digit * tuning.FRESH_DIGITS, 1)
        digit = (costs.iteration + solve) / tuning.FRESH_DIGITS
        return Price(costs.assembly + (0.0 if self._keeps() else set_up), digit, iteration)

    def _take_new_matrix(self) -> None:
        self._is_kept = self._is_set_up = self._keeps()

    def _keeps(self) -> bool:
        return self._may_keep and self._is_set_up and not self._costs.is_worn_out

    def _set_up(self, problem: Problem) -> None:
        began = perf_counter()
        try:
            self._ksp(problem).getPC().setUp()
        except PETSc.Error as error:
            raise_as_breakdown(error)
        self._is_set_up = True
        self._costs.book_set_up(problem, perf_counter() - began)

    def _try_kept(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray | None:
        """With the old set-up, and no more iterations than a new one would cost."""
        ksp = self._ksp(problem)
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

    def _solver(self, problem: Problem) -> LinearSolve:
        self._solve = self._solve or LinearSolve(problem.callbacks.vector)
        return self._solve

    def _solved(self, problem: Problem, residual: np.ndarray, must_converge: bool) -> np.ndarray:
        ksp, began = self._ksp(problem), perf_counter()
        step = -self._solver(problem)(problem, ksp, residual, must_converge)
        self._costs.book_solve(problem, ksp, perf_counter() - began, self._is_kept)
        return step
