"""The parts of one step of Newton's: its direction, and how far to go along it."""

import math

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner
from dolfinx_aa.preconditioners.linear import times
from dolfinx_aa.problem.problem import Iterate, Problem
from dolfinx_aa.result import Reason


def direction(solve: Solve, point: Iterate, must_be_exact: bool) -> tuple[np.ndarray, bool]:
    """-J⁻¹F by the cheapest Jacobian that works, and whether it is only good to a few digits.

    Raises:
        Breakdown: The user's own solver fails too.
    """
    problem, selector = solve.problem, solve.memory.selector
    preconditioner = selector.jacobian_at(problem, point)
    while preconditioner.error:
        is_rough = preconditioner.is_iterative and not must_be_exact
        try:
            with problem.timing_operator():
                step = preconditioner.apply(problem, point.residual, tuning.NEWTON_FORCING)
                if problem.constrained.size:
                    step[problem.constrained] = -point.residual[problem.constrained]
                if not is_rough and preconditioner.error > tuning.REFINED:
                    step = _refined(problem, preconditioner, point, step)
        except Breakdown:
            if not preconditioner.raise_precision():
                selector.bar(preconditioner)
            preconditioner = selector.build(problem, point, jacobian=True)
            continue
        return step if point.origin is None else step + (point.x - point.origin), is_rough
    with problem.timing_operator():
        step = preconditioner.apply(problem, point.newton_residual, 0.0)
    if problem.ranks.any(not np.isfinite(step).all()):
        raise Breakdown
    return step, False


def _refined(
    problem: Problem, preconditioner: Preconditioner, point: Iterate, step: np.ndarray
) -> np.ndarray:
    """Iterative refinement against the user's matrix, which is in double precision."""
    matrix, previous = problem.jacobian(point), 1.0
    while True:
        defect = point.residual + times(matrix, step)
        correction = preconditioner.apply(problem, defect, tuning.NEWTON_FORCING)
        correction[problem.constrained] = 0
        step = step + correction
        size = problem.ranks.norm(correction) / (problem.ranks.norm(step) or 1.0)
        if size * size <= tuning.REFINED * previous:  # the next would be that small
            return step
        if not size < tuning.STALLED * previous:
            # In double precision that is the defect's own rounding, which any direct solver has.
            if preconditioner.is_entrywise and size <= preconditioner.error:
                return step
            raise Breakdown
        previous = size


def search(
    solve: Solve, point: Iterate, step: np.ndarray, norm: float
) -> tuple[Iterate | Reason, float]:
    """The user's update, line search or damping. Return where that leads, and ‖F‖ there."""
    request = solve.request
    seen: list[tuple[np.ndarray, Iterate, float]] = []
    if request.update is None and request.damping == 1 and _is_short(solve, step):
        full = point.newton_x + step
        new, new_norm = _evaluated(solve.problem, point, full)
        if request.line_search is None or new_norm < request.full_step_below * norm:
            return new, new_norm
        seen = [(full, new, new_norm)]

    def is_known(x: np.ndarray) -> bool:
        return bool(seen) and not solve.problem.ranks.any(not np.array_equal(x, seen[0][0]))

    def residual(x: np.ndarray) -> np.ndarray:
        if not is_known(x):
            seen[:] = [(x, *_evaluated(solve.problem, point, x))]
        return seen[0][1].newton_residual

    x: np.ndarray | Reason
    if request.update is not None:
        x = request.update(point.newton_x, point.newton_x + step)
    elif request.line_search is not None:
        x = request.line_search(residual, point.newton_x, point.newton_residual, step)
    else:
        x = point.newton_x + request.damping * step
    if isinstance(x, Reason):
        return x, math.inf
    return seen[0][1:] if is_known(x) else _evaluated(solve.problem, point, x)


def backtrack(
    solve: Solve, point: Iterate, step: np.ndarray, norm: float
) -> tuple[Iterate | Reason, float]:
    """Halve the step until ‖F‖ falls. Failing that, take the shortest: it may pass a kink."""
    for halvings in range(tuning.BACKTRACKS + 1):
        length = 0.5**halvings
        new, new_norm = _evaluated(solve.problem, point, point.newton_x + length * step)
        if new_norm <= (1 - tuning.ARMIJO * length) * norm:
            break
    return new, new_norm


def _is_short(solve: Solve, step: np.ndarray) -> bool:
    longest = solve.request.longest_step
    return longest == math.inf or solve.problem.ranks.norm(step) < longest


def _evaluated(problem: Problem, point: Iterate, x: np.ndarray) -> tuple[Iterate, float]:
    """A point on the way from ``point``, and its ‖F‖."""
    # A full step meets the Dirichlet data but for rounding, or a Krylov solver's error.
    constrained = problem.constrained
    data, slack = point.x[constrained], 0.0
    if point.origin is not None:
        miss = np.abs(data - point.origin[constrained]).max(initial=0.0)
        slack = tuning.NEWTON_FORCING * problem.ranks.max(miss)
    if constrained.size and np.count_nonzero(gaps := x[constrained] - data):
        near = np.abs(gaps) <= slack + 4 * problem.layout.eps * np.abs(data)
        x = x.copy()
        x[constrained[near]] = data[near]
    return problem.checked(problem.as_newton_sees(x))
