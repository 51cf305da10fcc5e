"""The course of one solve."""

import math

import numpy as np

from dolfinx_aa.nonlinear.ladder import Ladder
from dolfinx_aa.nonlinear.last_resort import last_resort
from dolfinx_aa.nonlinear.loop import Loop
from dolfinx_aa.nonlinear.policy import Policy
from dolfinx_aa.nonlinear.predictor import Predictor
from dolfinx_aa.nonlinear.window import Accelerator
from dolfinx_aa.problem.system import Iterate
from dolfinx_aa.result import Breakdown, Reason


def judge_incoming(loop: Loop, policy: Policy) -> Reason | None:
    """Why the solve ends before its first sub-iteration, if it does."""
    request, status = loop.request, loop.status(loop.start, None, None)
    if not math.isfinite(status.residual_norm):
        # Our lifting is a finite difference, and may fail where Newton's does not.
        retry = policy.has_last_resort and loop.start.origin is not None
        return None if retry else Reason.NOT_FINITE
    if request.monitor is not None:
        request.monitor(status)
    if request.test is not None:
        reason = request.test(status)
    else:
        forced = request.must_iterate and status.residual_norm > 0
        reason = Reason.CONVERGED_RESIDUAL if loop.test.accepts_incoming() and not forced else None
    return reason or (Reason.ITERATION_LIMIT if request.max_it <= 0 else None)


def iterate(
    loop: Loop, policy: Policy, predictor: Predictor, anderson: Accelerator, incoming: np.ndarray
) -> tuple[Reason, Iterate]:
    """Predict, run one operator after another, and end with Newton if none converges."""
    system = loop.system
    reason, point = Reason.NOT_FINITE, loop.start
    try:
        operator = None
        if math.isfinite(loop.residual_norms[0]) and not system.host.requires_newton:
            point = predictor.guess(incoming, loop.start)
            with system.timing_operator():
                operator = policy.first(point, loop.request.max_it)
        while operator is not None:
            reason, point = loop.run(operator, point, anderson, policy)
            if reason.converged or reason is Reason.USER_TEST_FAILED or loop.iterations_left <= 0:
                break
            with system.timing_operator():
                operator = policy.next(point, reason)
    except Breakdown as breakdown:
        reason = breakdown.reason

    undecided = not reason.converged and loop.iterations_left > 0
    if undecided and policy.has_last_resort:
        assert isinstance(policy, Ladder)
        reason, point = last_resort(loop, incoming, policy.exact)
    elif undecided and reason is Reason.SUB_ITERATION_LIMIT:  # too slow, and no way on
        spent = system.tally.jacobian_assemblies >= loop.request.max_it
        reason = Reason.ITERATION_LIMIT if spent else Reason.DIVERGED
    policy.finish(undecided and policy.has_last_resort, reason.converged)
    return reason, point
