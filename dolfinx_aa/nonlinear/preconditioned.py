"""Solves with the Jacobian, preconditioned by a linear solver that was set up for an older one."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linear.base import Breakdown, LinearSolver
from dolfinx_aa.nonlinear.checks.error_estimate import length
from dolfinx_aa.problem.linearisation import Linearisation


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        rtol: The error allowed in each field, over its size.
        limit: On the iterations.
        is_last_resort: Whether a solution that rounding error keeps from ``rtol`` must do.
    """

    rtol: float
    limit: int
    is_last_resort: bool = False


def iterate(
    jacobian: Linearisation,
    solver: LinearSolver,
    rhs: np.ndarray,
    x: np.ndarray,
    goal: Goal,
    transpose: bool = False,
) -> tuple[np.ndarray, bool]:
    """Anderson acceleration from x, which here is GMRES. Its best iterate, and whether it will do.

    It gives up as soon as its rate shows that it would pass the limit.
    """
    problem, tuning = jacobian.problem, jacobian.problem.tuning
    layout, ranks = problem.layout, problem.ranks
    anderson = Anderson(2 * tuning.acceleration.depth, ranks.sum)
    wanted = goal.rtol * tuning.accuracy.margin
    best, errors, weights = x, [math.inf], None
    while len(errors) <= goal.limit and not _is_too_slow(
        errors, wanted, goal.limit, anderson.depth
    ):
        residual = problem.constraints.fill(rhs - jacobian.apply(x, transpose))
        try:
            step = solver.solve(problem, residual, tuning.krylov.tightest, transpose)
        except Breakdown:
            break
        x = x + problem.constraints.fill(step)
        steps, sizes = layout.norms(step, x)
        # A field that is zero still receives the rounding error of the others.
        sizes = np.maximum(sizes, tuning.accuracy.usual * sizes.max())
        error = (steps / sizes).max() if steps.any() else 0.0
        if error <= wanted:
            return x, True
        has_stalled = not error < tuning.rounding.stalled * errors[-1]
        if error < errors[-1]:
            best = x
        errors.append(min(errors[-1], error))
        # A small step that no longer shrinks is the rounding error which any direct solver has.
        is_small = length(steps) < layout.eps**tuning.rounding.suspect * length(sizes)
        is_solved = ranks.norm(residual) < min(goal.rtol, tuning.accuracy.usual) * ranks.norm(rhs)
        if has_stalled and is_small and (is_solved or goal.is_last_resort):
            return best, True
        if not math.isfinite(error):
            break
        if weights is None and layout.count > 1:
            weights = layout.spread(
                sizes.max() / np.maximum(sizes, tuning.accuracy.hidden**2 * sizes.max())
            )
        x = anderson.advance(x, ranks.sum(anderson.local_products(step, weights)))
    return best, False


def _is_too_slow(errors: list[float], wanted: float, limit: int, depth: int) -> bool:
    made = len(errors) - 1
    if made < depth // 3:  # GMRES often gains little at first
        return False
    return errors[1] * (errors[-1] / errors[1]) ** (limit / (made - 1)) > wanted
