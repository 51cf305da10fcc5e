"""Newton itself, from the incoming u, so that whatever Newton solves is solved."""

import math

import numpy as np

from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.nonlinear.loop import Loop
from dolfinx_aa.nonlinear.progress import length
from dolfinx_aa.preconditioners.jacobian import FrozenJacobian
from dolfinx_aa.problem.system import Iterate
from dolfinx_aa.result import Breakdown, Reason

_POLISHING_STEPS = 6
_HUGE_GROWTH, _REAL_DROP = 1e6, 1e-3


def last_resort(
    loop: Loop, incoming: np.ndarray, jacobian: FrozenJacobian
) -> tuple[Reason, Iterate]:
    """Run the script's own method with its full max_it, then check each field of its answer."""
    system, tally = loop.system, loop.system.tally
    loop.operators.append("newton")
    loop.last_finite = latest = incoming

    def on_step(x: np.ndarray, residual_norm: float, linear_iterations: int) -> None:
        nonlocal latest
        latest = x
        tally.jacobian_assemblies += 1
        tally.linear_iterations += linear_iterations
        loop.residual_norms.append(residual_norm)
        if math.isfinite(residual_norm):
            loop.last_finite = x

    limit = min(loop.request.max_it, loop.iterations_left)
    with system.timing_operator():
        reason = system.host.newton(incoming, limit, on_step)
    if reason is Reason.ITERATION_LIMIT and limit < loop.request.max_it:
        reason = Reason.SUB_ITERATION_LIMIT
    if not reason.converged:
        return reason, loop.start
    if _has_run_off(loop, latest):
        return Reason.LINEAR_SOLVE_FAILED, loop.start
    x = latest.copy()
    if system.host.forms is not None:
        x[system.constrained] = loop.start.x[system.constrained]
    point = system.evaluate(x)
    if latest is incoming or loop.request.update is not None or system.host.requires_newton:
        return reason, point
    return reason, _polish(loop, point, jacobian)


def _has_run_off(loop: Loop, x: np.ndarray) -> bool:
    """A singular Jacobian gives a huge step, and Newton's relative tests then pass anything."""
    request, first, last = loop.request, loop.residual_norms[0], loop.residual_norms[-1]
    drop = max(_REAL_DROP, 10 * max(request.residual_rtol, request.step_rtol, request.step_stol))
    is_huge = loop.system.ranks.norm(x) > _HUGE_GROWTH * length(loop.sizes)
    return (
        is_huge and request.test is None and last > max(drop * first, loop.test.residual_tolerance)
    )


def _polish(loop: Loop, point: Iterate, jacobian: FrozenJacobian) -> Iterate:
    """Go on with Newton's last Jacobian while a field that its test hid still improves."""
    plain = Anderson(0, loop.system.ranks.sum)
    progress = loop.begin(jacobian, plain)
    loop.operators.pop()
    jacobian.may_relax, jacobian.amplification = False, 1.0
    answer = point
    for _ in range(min(_POLISHING_STEPS, loop.iterations_left)):
        try:
            step = loop.step(jacobian, point)
        except Breakdown:
            break
        progress.measure(point, step, plain)
        if progress.iterations:
            if not progress.contraction(1) < 0.5:
                loop.mark_noise(progress)
                break
            answer = point
            loop.residual_norms.append(progress.residual_norms[-1])
        if loop.test.fields_are_accurate(progress, loop.noise):
            break
        point = loop.system.evaluate(point.x + step)
    # A user's form() must have seen the answer last.
    return answer if answer is point else loop.system.evaluate(answer.x)
