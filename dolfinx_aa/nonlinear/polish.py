"""Goes on from Newton's answer, where a norm has hidden a field or an absolute test has passed."""

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear import newton_step
from dolfinx_aa.nonlinear.request import accuracy_for, polished_accuracy
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.problem.problem import Iterate


def polish(solve: Solve, point: Iterate, norm: float, step: np.ndarray) -> Iterate:
    """Step with the last Jacobian until each field is within tolerance, or gains no more.

    compiled.c does the same.

    Args:
        solve: The solve.
        point: Newton's answer.
        norm: ‖F‖ there.
        step: The step that led to it.
    """
    problem, layout, history = solve.problem, solve.problem.layout, solve.history
    accuracy, first = polished_accuracy(solve.request), history.residual_norms[0]
    if solve.start.origin is not None:  # the miss in the Dirichlet rows has units of its own
        first = problem.ranks.norm(solve.start.residual)
    selector, bound = solve.memory.selector, tuning.WITHIN_LUCK * norm
    if isinstance(selector.current, UserJacobian) and _passes_in_each_field(solve, point):
        return point  # a solve by the user's solver is dear, and this is the script's own answer
    while point.origin is None and (layout.count > 1 or norm > accuracy * first):
        if history.share_used >= 1 or len(history.residual_norms) > tuning.PLAIN_STEPS:
            break
        assert selector.current is not None
        try:
            with problem.timing_operator():
                last, step = step, selector.current.apply(problem, point.residual, 0.0)
            step[problem.constrained] = 0
            vectors = step, last, point.x - solve.start.x, point.x
            left, before, moved, size = layout.norms(*vectors)
            allowed = np.maximum(accuracy * moved, tuning.IDLE_ULPS * layout.eps * size)
            is_open = (left > allowed) & (left < tuning.STALLED * before)
            if not is_open.any():
                break
            if (is_open & (left > tuning.FAST_CONTRACTION * before)).any():
                step = newton_step.direction(solve, point, must_be_exact=True)[0]
        except Breakdown:
            break
        new, new_norm = problem.checked(problem.evaluate(point.x + step))
        if not new_norm <= bound:
            break
        history.add(point := new, norm := new_norm)
    return point


def _passes_in_each_field(solve: Solve, point: Iterate) -> bool:
    left, first = solve.problem.layout.norms(point.residual, solve.start.residual)
    return bool((left <= accuracy_for(solve.request, True, False) * first).all())
