"""Whether an iterate that has passed the script's test is an answer, and a finished one."""

import numpy as np

from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Phase


def has_run_off(context: Context, state: State, norm: float, size: float) -> bool:
    """Whether a singular Jacobian may have thrown an iterate to this ‖F‖ and ‖x‖."""
    problem, request, newton = context.problem, context.request, state.newton
    tuning, tolerances = problem.tuning.run_off, request.tolerances
    if request.test is not None or norm <= tolerances.residual_atol:
        return False
    fallen = max(tuning.drop, 10 * tolerances.loosest_rtol) * state.first_norm
    if norm <= min(fallen, newton.least / tuning.drop):
        return False
    if norm < tuning.drop_at_rest * state.first_norm and newton.steps:
        steps, sizes = problem.layout.norms(newton.steps[-1], newton.point.x)
        if (steps * tuning.growth <= sizes).all():
            return False
    return size > tuning.growth * problem.ranks.norm(state.start.x)


def is_linear(context: Context, state: State) -> bool:
    """Whether Newton's first step leaves next to nothing."""
    return bool(state.contractions) and state.contractions[0] <= context.problem.tuning.root.linear


def must_stand(context: Context, state: State) -> bool:
    """Whether the script wants Newton's iterate as it is, or has asked for no more."""
    newton, tolerances = state.newton, context.request.tolerances
    if not newton.steps or state.reason is Reason.CONVERGED_USER_TEST:
        return True
    if not newton.is_exact:
        return False
    return tolerances.are_met_loosely(context.problem.tuning.accuracy, newton.norms)


def is_final(context: Context, state: State) -> bool:
    """Whether Newton's iterate needs no refinement, as far as its steps show."""
    if Phase.REFINE not in context.plan.phases or must_stand(context, state):
        return True
    if not may_hide_error(context, state) or _is_settled(context, state):
        return True
    solver = context.memory.selector.current
    if solver is None or not solver.is_users:
        return False
    # A solve by the user's solver is dear, and this is the script's own answer.
    left, first = context.problem.layout.norms(state.point.residual, state.start.residual)
    return bool((left <= context.request.tolerances.rtol * first).all())


def may_hide_error(context: Context, state: State) -> bool:
    """Whether ‖F‖ leaves room for a field that is outside the tolerance."""
    problem = context.problem
    if state.point.origin is not None:
        return False
    if problem.layout.count > 1:
        return True
    if state.norm < context.request.tolerances.residual_atol and not _wants_rounding(
        context, state
    ):
        return False
    first = first_free_norm(problem, state)
    return state.norm > problem.tuning.accuracy.margin * _goal(context, state)[0] * first


def first_free_norm(problem: Problem, state: State) -> float:
    """The first ‖F‖ without a miss in the Dirichlet rows, which has units of its own."""
    start = state.start
    return state.first_norm if start.origin is None else problem.ranks.norm(start.residual)


def unfinished_contraction(
    context: Context, state: State, fields: list[list[float]], margin: float = 1.0
) -> float | None:
    """The slowest contraction among the fields that can and must improve; None if none.

    Args:
        context: The solve's.
        state: At the iterate.
        fields: For each, the norms of the next step, the last step, its change and its value.
        margin: A factor on the tolerance.
    """
    accuracy, ulps = _goal(context, state)
    problem = context.problem
    floor, stalled = ulps * problem.layout.eps, problem.tuning.rounding.stalled
    slowest = None
    for step, last, change, size in fields:
        if step > margin * accuracy * change and floor * size < step < stalled * last:
            slowest = max(slowest or 0.0, step / last)
    return slowest


def _goal(context: Context, state: State) -> tuple[float, float]:
    """The step that a field may still take, over its change; and in units in the last place."""
    tuning = context.problem.tuning
    if _wants_rounding(context, state):
        return 0.0, tuning.rounding.ulps
    tolerances = context.request.tolerances
    rtol = max(tolerances.rtol, tolerances.residual_atol / state.first_norm)
    return rtol, tuning.rounding.idle_ulps


def _wants_rounding(context: Context, state: State) -> bool:
    """Whether the problem is linear, and our solver may have left more than Newton's would."""
    solver = context.memory.selector.current
    if solver is None or solver.is_entrywise:
        return False
    return is_linear(context, state) and not context.plan.rate


def _is_settled(context: Context, state: State) -> bool:
    """Whether the last steps show, field by field, that the error left is within tolerance."""
    problem, request, newton = context.problem, context.request, state.newton
    if len(newton.steps) < 2 or not newton.is_exact or request.damping != 1:
        return False
    steps = problem.layout.norms(*newton.steps)
    before, last = steps[-2:]
    ratio = np.fmax(last / before, 0).max()  # quadratic convergence squares it
    allowed = request.tolerances.rtol * steps.max(axis=0)
    is_small = max(ratio**2, newton.contraction) * last <= allowed
    return bool(ratio < problem.tuning.newton.fast and is_small.all())
