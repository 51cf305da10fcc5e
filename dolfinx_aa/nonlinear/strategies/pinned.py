"""Sub-iterations with the mass matrix or the form that the user has chosen, and nothing else."""

import numpy as np

from dolfinx_aa.linear.base import Breakdown, InverseNorms
from dolfinx_aa.nonlinear.checks import answer
from dolfinx_aa.nonlinear.checks.error_estimate import length
from dolfinx_aa.nonlinear.checks.stopping import StoppingTest
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.nonlinear.sub_iterations import SubIterations
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event

_FAILURES = {
    Event.DIVERGED: Reason.DIVERGED,
    Event.NOT_FINITE: Reason.NOT_FINITE,
    Event.BREAKDOWN: Reason.LINEAR_SOLVE_FAILED,
    Event.REJECTED: Reason.USER_TEST_FAILED,
}


class Pinned(Strategy):
    """There is no Newton to fall back on, so a blow-up is tried again with shorter steps."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        options = context.memory.options
        may_damp = not options.is_published_iteration and options.depth != 0
        self._retries_left = self.tuning.pinned.retries if may_damp else 0
        self._damping = context.request.damping

    def enter(self, state: State) -> Outcome:
        solver = self.memory.pinned
        assert solver is not None
        try:
            with self.problem.timing_operator():
                solver.set_up(Linearisation(self.problem, state.point))
        except Breakdown as breakdown:
            return state._replace(reason=breakdown.reason), Event.GAVE_UP
        kind = _PublishedTest if self._stops_as_published() else _PinnedTest
        accuracy = self.request.tolerances.accuracy(self.tuning.accuracy, state.first_norm, False)
        test = kind(self.context, state, solver, InverseNorms(), accuracy)
        self._iterations = SubIterations(self.context, test, damping=self._damping)
        return state, None

    def step(self, state: State) -> Outcome:
        state, event = self._iterations.step(state)
        merits = self._iterations.estimate.merits
        if event is None and merits[-1] > self.tuning.pinned.blow_up * merits[0]:
            event = Event.DIVERGED
        if event is None:
            return state, None
        if event is Event.ACCURATE:
            return self._count(state)

        state = self._iterations.at_best(state)
        if event is Event.NOT_FINITE and self.problem.fall_back_to_stock():
            return state, event
        if event in (Event.DIVERGED, Event.NOT_FINITE) and self._retries_left:
            self._retries_left -= 1
            self._damping *= 0.1
            return state, event
        return state._replace(reason=_FAILURES[event], iterations=1), Event.GAVE_UP

    def _count(self, state: State) -> Outcome:
        """Newton's count, though nothing shows that this is its root."""
        test, size = self._iterations.test, self.problem.ranks.norm(state.point.x)
        if answer.has_run_off(self.context, state, state.norm, size):
            return state._replace(reason=Reason.DIVERGED, iterations=1), Event.GAVE_UP
        try:
            forecast = test.forecast(state)
            state = self.memory.count.conclude(forecast, self.request, state, test.reason, size)
        except Breakdown as breakdown:
            return state._replace(reason=breakdown.reason), Event.GAVE_UP
        if state.reason is None:
            return state._replace(reason=Reason.STAGNATED), Event.GAVE_UP
        return state, Event.FINISHED

    def _stops_as_published(self) -> bool:
        """Whether to check nothing but the script's tolerances."""
        options, request = self.memory.options, self.request
        if not options.is_published_iteration or request.test is not None:
            return False
        is_on_residual = not request.tolerances.on_step(1.0, 1.0)
        return options.operator == "form" or (is_on_residual and self.problem.layout.count == 1)


class _PinnedTest(StoppingTest):
    """Where P misleads, there is nothing for it but to go on."""

    def judge(self, point: Iterate, step: np.ndarray | None) -> Event | None:
        event = super().judge(point, step)
        return None if event is Event.FALSE_CONVERGENCE else event


class _PublishedTest(_PinnedTest):
    """The script's tolerances on the residual or on the increment, as they are."""

    _first_step = 0.0

    def _stops_early(self, slack: float, reason: Reason) -> bool:
        estimate = self.estimate
        if super()._stops_early(slack, reason) or (
            reason is Reason.CONVERGED_RESIDUAL and slack > 1
        ):
            return True
        if not estimate.iterations:
            return False
        self._first_step = self._first_step or estimate.taken_in_norm
        # Anderson's own step can vanish far from the root, so the plain step must be small too.
        increment = max(estimate.taken_in_norm, length(estimate.step) * estimate.norm_ratio)
        return increment < self._request.tolerances.on_step(self._first_step, length(estimate.size))

    def _script_verdict(self, point: Iterate, step: np.ndarray | None) -> None:
        """Only rounding error ends the iteration in any other way."""
