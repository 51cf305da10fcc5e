"""Solves with the transpose of the Jacobian, preconditioned by the linear solver that is kept."""

import math

import numpy as np

from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linear.base import Breakdown, Need
from dolfinx_aa.nonlinear.checks.error_estimate import length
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
    problem = jacobian.problem
    if selector.current is not None and selector.current.is_jacobian:
        x, is_done = _iterate(jacobian, selector, rhs, x, selector.iterations_worth_a_set_up())
        if is_done:
            return x
    selector.begin(problem, jacobian.point, Need.ANY)
    while True:
        solver = selector.set_up(jacobian, for_newton=True)
        x, is_done = _iterate(jacobian, selector, rhs, x, problem.tuning.krylov.iterations[0])
        if is_done:
            return x
        if solver.is_users:
            raise Breakdown
        if not solver.raise_precision():
            selector.disable(solver)


def _iterate(
    jacobian: Linearisation, selector: Selector, rhs: np.ndarray, x: np.ndarray, limit: int
) -> tuple[np.ndarray, bool]:
    """Anderson acceleration, which here is GMRES. Its best iterate, and whether that will do."""
    problem, tuning = jacobian.problem, jacobian.problem.tuning
    layout, ranks, solver = problem.layout, problem.ranks, selector.current
    assert solver is not None
    anderson = Anderson(2 * tuning.acceleration.depth, ranks.sum)
    is_last_resort = solver.is_users and selector.set_up_at is jacobian.point.x
    best, least = x, math.inf
    for _ in range(limit):
        residual = problem.constraints.fill(rhs - jacobian.apply(x, transpose=True))
        try:
            step = solver.solve(problem, residual, tuning.krylov.tightest, transpose=True)
        except Breakdown:
            break
        x = x + problem.constraints.fill(step)
        steps, sizes = layout.norms(step, x)
        # A field that is zero still receives the rounding error of the others.
        error = (steps / np.maximum(sizes, tuning.accuracy.usual * sizes.max())).max()
        if error <= tuning.accuracy.usual * tuning.accuracy.margin:
            return x, True
        has_stalled = not error < tuning.rounding.stalled * least
        if error < least:
            best, least = x, error
        # A small step that no longer shrinks is the rounding error which any direct solver has.
        is_small = length(steps) < layout.eps**tuning.rounding.suspect * length(sizes)
        is_solved = ranks.norm(residual) < tuning.accuracy.usual * ranks.norm(rhs)
        if has_stalled and is_small and (is_solved or is_last_resort):
            return best, True
        x = anderson.advance(x, ranks.sum(anderson.local_products(step)))
    return best, False
