"""One solve on a problem that is set up: planned, driven, audited, stored and learnt from."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.driver import drive
from dolfinx_aa.nonlinear.history import History
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.plan import make_plan
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import RESCUES, Event, Phase, Route, has_served_at_once

_WITHOUT_NEWTON = Phase.START, Phase.ACCELERATED, Phase.PINNED, *RESCUES


def solve(
    problem: Problem, request: Request, memory: Memory, incoming: np.ndarray, is_cold: bool
) -> "Attempt":
    """Solve, and do it again by another route if the script turns out to need that."""
    audit = memory.audit
    audit.begin(problem)
    forced = audit.route
    while True:
        attempt = Attempt(problem, request, memory, incoming, forced, is_cold)
        if not attempt.is_void:
            break
        forced = Route.CALLBACK if attempt.is_ended_by_callback else audit.route
        audit.rewind()
        memory.selector.abandon()
    audit.end()
    attempt.learn()
    return attempt


class Attempt:
    """Construction runs it, and leaves its end in the user's vectors.

    Attributes:
        x: That end.
        reason: Why it ended.
        is_ended_by_callback: Whether one has set a reason.
        is_void: Whether it rests on something that is not true of the script.
    """

    def __init__(
        self,
        problem: Problem,
        request: Request,
        memory: Memory,
        incoming: np.ndarray,
        forced: Route | None,
        is_cold: bool,
    ) -> None:
        plan = make_plan(problem, request, memory, forced, is_cold)
        must_obey = plan.shows_only_newtons or plan.route is Route.PINNED
        monitor = _with_verdicts(problem, request) if must_obey else request.monitor
        self.history = History(monitor, memory.options.max_sub_it, incoming)
        self._context = Context(problem, request, plan, memory, self.history)
        self.route = plan.route
        self.state, self.stages = drive(self._context, State.before(incoming))

        verdict = problem.callbacks.take_verdict()
        self.is_ended_by_callback = verdict is not None
        if verdict is not None and must_obey:
            self.state = self.state._replace(reason=verdict)
        assert self.state.reason is not None
        self.reason = self.state.reason
        self.is_void = not must_obey and (self.is_ended_by_callback or self._has_other_count())
        self.x = self._store()
        if problem.callbacks.can_fill:  # then no code of the script's has run
            return
        if not (must_obey or self.is_void):
            self.is_void = memory.audit.finds_state(problem, self.state, self.x)
        problem.callbacks.take_verdict()  # of an audit's probes, or a repeat

    @property
    def leaves_newtons_matrix(self) -> bool:
        """Whether the user's matrix holds the Jacobian that Newton would have left in it."""
        solver = self._context.memory.selector.last_jacobian
        last = self.stages[-1]
        is_newtons = last.phase not in _WITHOUT_NEWTON and last.sub_iterations > 0
        return is_newtons and solver is not None and solver.fills_matrix

    def learn(self) -> None:
        """Leave what the next solve can use."""
        problem, _, _, memory, history = self._context
        state, last, converged = self.state, self.stages[-1], self.reason.converged
        if converged and state.point is not state.start:
            memory.predictor.record(state.start, state.point)
        if converged and last.phase is not Phase.BATCH:
            memory.batch.prepare(problem, memory.selector.fixed)
        if last.sub_iterations and last.event is not Event.STOPPED:
            contractions = state.contractions or (math.inf,)
            if converged and state.norm > problem.tuning.run_off.drop_at_rest * state.first_norm:
                contractions = ()  # the run is at rest: what did not contract was rounding error
            memory.trend.learn(contractions, state.iterations, has_served_at_once(self.stages))
        if converged and state.iterations and self.route in (Route.MILD, Route.NONLINEAR):
            memory.selector.book_solve(problem, history.sub_iterations, state.iterations)
        memory.selector.finish(problem, converged)

    def _has_other_count(self) -> bool:
        problem, memory = self._context.problem, self._context.memory
        last = self.stages[-1]
        if not self.reason.converged or last.event is Event.STOPPED:
            return False
        return memory.audit.finds_other_rate(problem, self.state, last.phase)

    def _store(self) -> np.ndarray:
        """Give the user the answer, or the iterate at which the solve failed."""
        problem, state, end = self._context.problem, self.state, self.state.point
        callbacks = problem.callbacks
        if end.newton_x is not self.history.last_finite:  # later iterates were no better
            self.history.residual_norms.append(problem.ranks.norm(end.newton_residual))
        if self.reason.converged and state.iterations:
            callbacks.report_linear_success()
        predicted = state.forecast_norm
        callbacks.report_newtons_norm(
            state.newton.norms.residual if predicted is None else predicted
        )
        problem.bring_user_state_to(end.newton_x)
        callbacks.store(end.newton_x, end.newton_residual)
        return end.newton_x


def _with_verdicts(problem: Problem, request: Request) -> Callable[[Status], Reason | None]:
    """The user's monitor, after which a reason that a callback has set stops the solve."""

    def monitor(status: Status) -> Reason | None:
        verdict = problem.callbacks.take_verdict()
        return verdict or (request.monitor(status) if request.monitor else None)

    return monitor
