"""One solve, from the incoming u to the user's vectors and the record."""

import math
from time import perf_counter

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.compiled import Solved
from dolfinx_aa.nonlinear.conclusion import Outcome
from dolfinx_aa.nonlinear.history import History, Stopped
from dolfinx_aa.nonlinear.loop import CHEAP, Loop
from dolfinx_aa.nonlinear.polish import polish
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.state import Memory, Solve
from dolfinx_aa.preconditioners.banded import BandedJacobian
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.problem.problem import Iterate, Problem
from dolfinx_aa.result import Reason, Result, Timings


def run(
    problem: Problem,
    request: Request,
    memory: Memory,
    incoming: np.ndarray,
    began: float,
    is_starting: bool,
) -> Result:
    """Solve, and store the answer or else the last finite iterate.

    While ``is_starting``, nothing is tried that might be slower than Newton.
    """
    ranks, layout, tally, options = problem.ranks, problem.layout, problem.tally, memory.options
    reductions, exchanges = ranks.reductions, layout.exchanges
    waited, selector = problem.communication_seconds, memory.selector
    history, solved = History(request.monitor, options.max_sub_it, incoming), None
    is_free = options.depth is None and options.predictor is None and request.damping == 1
    is_free = is_free and not request.wants_iterates
    steps = memory.start_mode.steps * (not is_starting)
    if is_newtons := is_free and selector.begin_with_newton(problem, steps):
        memory.predictor.skip()
        if isinstance(selector.newtons, BandedJacobian):
            solved = memory.compiled.solve(problem, request, incoming, options.max_sub_it)
        elif isinstance(selector.newtons, UserJacobian):
            solved = _solve_plainly(problem, request, memory, selector.newtons, incoming)
    if solved:
        reason, count = _take(problem, memory, history, solved)
    else:
        reason, count = _iterate(problem, request, memory, history, incoming)
    if reason.converged and count:
        problem.callbacks.report_linear_success()
        if is_free:
            selector.time(problem, (perf_counter() - began) / count, is_newtons)
    selector.finish(problem, reason.converged)

    seconds, waited = perf_counter() - began, problem.communication_seconds - waited
    rest = seconds - tally.residual_seconds - tally.operator_seconds - waited
    return Result(
        converged=reason.converged,
        reason=reason,
        sub_iterations=len(history.residual_norms) - 1,
        residual_evaluations=tally.form_evaluations + problem.callbacks.residual_calls,
        jacobian_assemblies=tally.jacobian_assemblies,
        linear_iterations=tally.linear_iterations,
        residual_norms=tuple(history.residual_norms),
        seconds=seconds,
        operator=history.operators[-1] if history.operators else "none",
        operators=tuple(history.operators) or ("none",),
        evaluator=problem.evaluator.name,
        evaluator_note=problem.evaluator.note,
        predictor_order=memory.predictor.order_used if history.operators else 0,
        reductions=ranks.reductions - reductions,
        ghost_exchanges=layout.exchanges - exchanges,
        timings=Timings(tally.residual_seconds, tally.operator_seconds, rest, waited),
        newton_iterations=count,
        rationale=history.rationale,
    )


def _solve_plainly(
    problem: Problem, request: Request, memory: Memory, users: UserJacobian, incoming: np.ndarray
) -> Solved | None:
    limit = min(memory.options.max_sub_it, tuning.PLAIN_STEPS)
    if not (found := memory.plain.solve(problem, request, users, incoming, limit)):
        return None
    start, solved = found
    norms = solved.residual_norms
    if not solved.iterations or request.is_met_loosely(norms[-1], norms[0]):
        return solved
    history = History(None, limit, solved.x)  # the monitor is told afterwards
    history.recount(norms, [])
    memory.selector.adopt_newtons()
    solve, end = Solve(problem, request, memory, start, history), Iterate(solved.x, solved.residual)
    end = polish(solve, end, norms[-1], solved.last_step)
    return solved._replace(x=end.x, residual=end.residual)


def _take(problem: Problem, memory: Memory, history: History, solved: Solved) -> tuple[Reason, int]:
    """Book a solve that plain steps have made."""
    assert memory.selector.newtons is not None
    norms, count = solved.residual_norms, solved.iterations
    history.recount(norms, [memory.selector.newtons.name, "newton"][: len(norms) - 1])
    history.justify(CHEAP)
    if count:
        memory.start_mode.learn(norms[1] / norms[0], count, None)
    problem.callbacks.report_history(norms, solved.last_step)
    problem.callbacks.store(solved.x, solved.residual)
    return solved.reason, count


def _iterate(
    problem: Problem, request: Request, memory: Memory, history: History, incoming: np.ndarray
) -> tuple[Reason, int]:
    if memory.norm is not None:
        memory.norm.update()
    # An update hook may move the Dirichlet entries itself.
    is_scripted = request.update is not None and memory.selector.has_jacobian
    start, norm = problem.checked(problem.start_from(incoming, find_constraints=not is_scripted))
    try:
        history.add(start, norm)
        outcome = Outcome(Reason.NOT_FINITE, start, 0)
        if math.isfinite(norm):
            outcome = Loop(Solve(problem, request, memory, start, history)).run()
    except Stopped as stop:
        outcome = Outcome(stop.reason, start, 0)

    reason, end, count = outcome
    x, residual = history.last_finite, None
    if reason.converged:
        if end is not start:
            memory.predictor.record(start, end)
        if end.newton_x is not x:  # a later iterate was no better
            history.residual_norms.append(problem.ranks.norm(end.newton_residual))
        x, residual = end.newton_x, end.newton_residual
        newtons = memory.selector.newtons
        if isinstance(newtons, BandedJacobian) and memory.selector.current is newtons:
            memory.compiled.prepare(problem, newtons)
        elif isinstance(newtons, UserJacobian):
            memory.plain.prepare(problem, request, history.residual_norms[: count + 1])
    problem.bring_user_state_to(x)
    problem.callbacks.store(x, residual)
    return reason, count
