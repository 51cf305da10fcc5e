"""Solves with the transpose of the Jacobian, preconditioned by the linear solver that is kept."""

import math

import numpy as np

from dolfinx_aa.linear.base import Breakdown, Need
from dolfinx_aa.nonlinear.preconditioned import Goal, iterate
from dolfinx_aa.policy.selector import Selector
from dolfinx_aa.problem.constraints import Constraints
from dolfinx_aa.problem.linearisation import Linearisation

_REMEMBERED = 4


class Adjoint:
    """Starts each solve from the best mix of the last few."""

    def __init__(self) -> None:
        self._differences: list[np.ndarray] = []  # the last λ, its last change, and so on

    def solve(self, jacobian: Linearisation, selector: Selector, rhs: np.ndarray) -> np.ndarray:
        """λ with Jᵀλ = rhs in the free rows, and zero in the others.

        Raises:
            Breakdown: Not even the user's solver finds it.
        """
        problem = jacobian.problem
        if problem.constraints.values is None:  # a callback's may never have been probed for
            probe = 1.5 + problem.random()
            problem.constraints = Constraints(np.flatnonzero(jacobian.apply(probe) == probe))
        rhs = problem.constraints.fill(rhs.copy())
        if not (norm := problem.ranks.norm(rhs)):
            return np.zeros_like(rhs)
        if not math.isfinite(norm):
            raise Breakdown
        x = _solve(jacobian, selector, rhs, self._guess(jacobian, rhs))
        earlier, self._differences = self._differences[: _REMEMBERED - 1], [x]
        for each in earlier:
            self._differences.append(self._differences[-1] - each)
        return x.copy()

    def _guess(self, jacobian: Linearisation, rhs: np.ndarray) -> np.ndarray:
        problem, basis = jacobian.problem, self._differences
        if not basis:
            return np.zeros_like(rhs)
        images = [problem.constraints.fill(jacobian.apply(v, transpose=True)) for v in basis]
        local = np.array([[np.vdot(left, right) for right in (*images, rhs)] for left in images])
        products = problem.ranks.sum(local.ravel()).reshape(local.shape)
        scales = 1 / np.sqrt(np.maximum(products.diagonal().real, np.finfo(float).tiny))
        gram = scales[:, None] * products[:, :-1] * scales
        weights = scales * np.linalg.lstsq(gram, scales * products[:, -1], rcond=None)[0]
        return problem.constraints.fill((weights @ basis).astype(rhs.dtype))


def _solve(
    jacobian: Linearisation, selector: Selector, rhs: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """With the solver that is kept, then with a fresh one, and then with each other in turn."""
    problem, rtol = jacobian.problem, jacobian.problem.tuning.accuracy.usual
    if selector.current is not None and selector.current.is_jacobian:
        goal = Goal(rtol, selector.iterations_worth_a_set_up())
        x, is_done = iterate(jacobian, selector.current, rhs, x, goal, transpose=True)
        if is_done:
            return x
    selector.begin(problem, jacobian.point, Need.ANY)
    while True:
        solver = selector.set_up(jacobian, for_newton=True)
        goal = Goal(rtol, problem.tuning.krylov.iterations[0], solver.is_users)
        x, is_done = iterate(jacobian, solver, rhs, x, goal, transpose=True)
        if is_done:
            return x
        if solver.is_users:
            raise Breakdown
        if not solver.raise_precision():
            selector.disable(solver)
