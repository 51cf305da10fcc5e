"""A Jacobian as P, under a PETSc KSP whose set-up may serve for later Jacobians too."""

from abc import abstractmethod
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.linear.base import Breakdown, LinearSolver, Need, Price, Traits, UnitCosts
from dolfinx_aa.linear.ksp_costs import KspCosts, Quote
from dolfinx_aa.linear.petsc import KspSolve, raise_as_breakdown
from dolfinx_aa.problem.callbacks import times
from dolfinx_aa.problem.problem import Problem


class KeptKsp(LinearSolver):
    """A dear set-up, such as a multigrid hierarchy, preconditions the current Jacobian.

    It is renewed once the iterations that its age has added would have paid for a new one.
    """

    def __init__(self) -> None:
        self._costs = KspCosts()
        self._solve: KspSolve | None = None
        self._may_keep = False
        self._is_kept = False
        self._is_set_up = False
        self._is_new = False  # blocks and splits finish their set-up in the first solve
        self._usual_excess = 1.0

    @abstractmethod
    def _ksp(self, problem: Problem) -> Any: ...

    @abstractmethod
    def _solve_to(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool
    ) -> np.ndarray:
        """P⁻¹·rhs by `_solved`, with the KSP's tolerances as this kind wants them."""

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        try:
            solution = self._try_kept(problem, rhs, rtol, transpose) if self._is_kept else None
            if solution is not None:
                return solution
            if self._is_set_up:
                return self._solve_to(problem, rhs, rtol, transpose)
            self._set_up_pc(problem)
            solution = self._solve_to(problem, rhs, rtol, transpose)
            if self._may_keep:
                self._usual_excess = max(self._excess(problem, rhs, solution, rtol, transpose), 1)
            return solution
        except Breakdown:
            self._is_set_up = False
            raise

    def destroy(self) -> None:
        if self._solve is not None:
            self._solve.destroy()

    def _price(self, problem: Problem, costs: UnitCosts, traits: Traits, expected: Quote) -> Price:
        set_up, iteration, per_digit = self._costs.quote(expected)
        is_dear = per_digit > 0 and set_up > problem.tuning.krylov.dear_set_up * iteration
        self._may_keep = is_dear and traits.need is not Need.USERS_BITS
        digits = problem.tuning.selection.fresh_digits
        digit = (costs.iteration + iteration * max(per_digit * digits, 1)) / digits
        set_up = 0.0 if self._keeps() else set_up
        return Price(costs.assembly + set_up, digit, iteration, set_up if self._may_keep else 0.0)

    def _take_new_matrix(self) -> None:
        self._is_kept = self._is_set_up = self._keeps()

    def _keeps(self) -> bool:
        return self._may_keep and self._is_set_up and not self._costs.is_worn_out

    def _set_up_pc(self, problem: Problem) -> None:
        try:
            self._ksp(problem).getPC().setUp()
        except PETSc.Error as error:
            raise_as_breakdown(error)
        self._is_set_up = self._is_new = True
        self._costs.book_set_up()

    def _try_kept(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool
    ) -> np.ndarray | None:
        """With the old set-up, and no more iterations than a new one would cost."""
        ksp = self._ksp(problem)
        limit, raises = ksp.getTolerances()[3], ksp.getErrorIfNotConverged()
        ksp.setErrorIfNotConverged(False)
        ksp.setTolerances(
            max_it=min(limit, self._costs.patience(self.linear_residual(problem, rtol)))
        )
        try:
            solution = self._solve_to(problem, rhs, rtol, transpose)
            excess = self._excess(problem, rhs, solution, rtol, transpose) / self._usual_excess
            if ksp.getConvergedReason() > 0 and excess < 1 / problem.tuning.accuracy.hidden:
                return solution
        except Breakdown:
            pass
        finally:
            ksp.setErrorIfNotConverged(raises)
            ksp.setTolerances(max_it=limit)
        self._is_kept = self._is_set_up = False
        return None

    def _excess(
        self, problem: Problem, rhs: np.ndarray, x: np.ndarray, rtol: float, transpose: bool
    ) -> float:
        """The true residual over the one asked for. A KSP may see it only through the set-up."""
        left = rhs - times(self._ksp(problem).getOperators()[0], x, transpose)
        asked = max(self.linear_residual(problem, rtol), problem.tuning.accuracy.usual)
        return problem.ranks.norm(left) / (asked * problem.ranks.norm(rhs) or 1.0)

    def _solved(
        self, problem: Problem, rhs: np.ndarray, transpose: bool, must_converge: bool
    ) -> np.ndarray:
        """With the present set-up, though the matrix may have been assembled again since."""
        ksp = self._ksp(problem)
        pc = ksp.getPC()
        self._solve = self._solve or KspSolve(problem.callbacks.vector)
        was_reused = libpetsc.reuses_set_up(pc)
        try:
            pc.setReusePreconditioner(was_reused or not self._is_new)
            solution = self._solve(problem, ksp, rhs, must_converge, transpose)
        finally:
            pc.setReusePreconditioner(was_reused)
        self._is_new = False
        self._costs.book_solve(ksp, self._is_kept)
        return solution
