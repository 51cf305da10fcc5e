"""Sub-iterations with the selector's P, whose root is then checked to be Newton's."""

from dolfinx_aa.linear.base import Breakdown, LinearSolver
from dolfinx_aa.nonlinear.checks import answer
from dolfinx_aa.nonlinear.checks.root import Forecast
from dolfinx_aa.nonlinear.checks.stopping import StoppingTest
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.nonlinear.sub_iterations import SubIterations
from dolfinx_aa.policy.ledger import Observation
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.trace import Event

_NEEDS_ANOTHER_P = Event.STALE, Event.DIVERGED, Event.BREAKDOWN


class Accelerated(Strategy):
    """Iterates with one P, until it converges or P must go."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._selector = context.memory.selector
        self._is_first_stay = True
        self._is_linear = context.memory.trend.is_linear
        self._may_relax = True
        self._relaxed_goal = 0.0
        self._norm_to_beat: float | None = None  # where the last P left off

    def enter(self, state: State) -> Outcome:
        selector = self._selector
        is_start = self._is_first_stay and not state.steps_tried
        self._is_first_stay = False
        try:
            solver = selector.current or selector.set_up(Linearisation(self.problem, state.point))
        except Breakdown:
            return state, Event.BREAKDOWN
        if is_start and solver.is_jacobian and selector.set_up_at is state.start.newton_x:
            return state, Event.FRESH_JACOBIAN
        is_free_to_leave = is_start and self.memory.options.operator == "auto"
        if is_free_to_leave and not state.is_smooth and selector.is_bound_by_krylov(solver):
            return state, Event.STALLED  # only a good guess makes up for the checks
        goal = self._goal(state, solver)
        test = StoppingTest(self.context, state, solver, selector.inverse_norms, goal)
        self._iterations = SubIterations(self.context, test, selector.linear_tolerance)
        return state, None

    def step(self, state: State) -> Outcome:
        state, event = self._iterations.step(state)
        if (event := event or self._review()) is None:
            return state, None
        self._selector.inverse_norms = self._iterations.estimate.inverse_norms
        norm_to_beat = self._norm_to_beat or state.newton.norms.residual
        self._norm_to_beat = None
        if event is Event.ACCURATE:
            return self._confirm(state)

        if event is Event.BREAKDOWN:
            self._selector.disable(self._iterations.solver)
        self._selector.drop()
        state = self._iterations.at_best(state)
        has_progressed = state.norm < self.tuning.acceleration.real_progress * norm_to_beat
        if event in _NEEDS_ANOTHER_P and has_progressed:
            self._norm_to_beat = state.norm
            return state, Event.STALE
        return state, Event.STALLED if event is Event.STALE else event

    def _goal(self, state: State, solver: LinearSolver) -> float:
        """The error allowed in a field, over its change."""
        self._relaxed_goal = 0.0
        if self._is_linear and not self.plan.rate:
            return 0.0
        tuning, tolerances, trend = self.tuning, self.request.tolerances, self.memory.trend
        steps = state.newton.norms.iteration
        is_sensitive = self._is_sensitive(state, solver)
        accuracy = tolerances.accuracy(tuning.accuracy, state.first_norm, is_sensitive)
        # If one step of Newton's meets the atol, being as accurate as that step is enough.
        takes_one_step = trend.contraction * state.first_norm < tolerances.residual_atol
        relaxed = tuning.accuracy.margin**2 * trend.contraction
        may_relax = self._may_relax and not (is_sensitive or steps)
        if may_relax and takes_one_step and relaxed > accuracy:
            self._relaxed_goal = relaxed
            return relaxed
        # After many steps the run may be near a blow-up, and a digit costs a fraction of a step.
        more_digits = max(steps - tuning.newton.usual_steps, 0) if is_sensitive else 0
        return accuracy * 0.1**more_digits

    def _is_sensitive(self, state: State, solver: LinearSolver) -> bool:
        """Whether later steps may amplify an error, so that more digits are worth their cost."""
        tuning, trend = self.tuning, self.memory.trend
        has_stepped = state.newton.norms.iteration > 0
        if state.has_front or not solver.is_iterative:
            return state.has_front or has_stepped or trend.is_strongly_nonlinear
        # They are dear under a Krylov method, and a script with a rough one does not have them.
        is_slow = has_stepped and state.contractions[0] > tuning.newton.fast
        has_digits = self.problem.callbacks.solves_within(tuning.krylov.sensitive)
        return has_digits and (is_slow or trend.is_strongly_nonlinear)

    def _review(self) -> Event | None:
        """Whether to go on with this P."""
        iterations, tuning = self._iterations, self.tuning.acceleration
        estimate, norms = iterations.estimate, self.history.residual_norms
        if not estimate.iterations:
            return None
        is_diagonal = iterations.solver.is_diagonal
        window = tuning.diagonal_window if is_diagonal else tuning.window
        if estimate.has_diverged(window + 1) or (is_diagonal and self.history.share_used >= 0.5):
            return Event.DIVERGED
        seen = Observation(
            iterations=estimate.iterations,
            rate=estimate.contraction(window),
            contraction=norms[-1] / norms[-2] if norms[-2] else 0.0,
            linear_iterations=iterations.linear_iterations,
            rtol=iterations.rtol,
            reduction=iterations.test.reduction,
        )
        return Event.STALE if self._selector.is_stale(seen) else None

    def _confirm(self, state: State) -> Outcome:
        """Whether Newton would have reached this root, and in how many steps."""
        test, candidate = self._iterations.test, (state.point, state.norm)
        size = self.problem.ranks.norm(state.point.x)
        if answer.has_run_off(self.context, state, state.norm, size):
            return state._replace(candidate=candidate), Event.UNCONFIRMED
        end = state
        try:
            forecast = test.forecast(state)
            if forecast.reaches_root():
                end = self.memory.count.conclude(forecast, self.request, state, test.reason, size)
        except Breakdown:
            return state._replace(candidate=candidate), Event.UNCONFIRMED
        if state.newton.norms.iteration == 0:
            state = state._replace(contractions=(forecast.steps[0].contraction,))
        if end.reason is None:
            return state._replace(candidate=candidate), Event.UNCONFIRMED
        if self._is_too_rough(state, forecast, end.iterations):
            return state, Event.TOO_ROUGH
        return end._replace(contractions=state.contractions), Event.FINISHED

    def _is_too_rough(self, state: State, forecast: Forecast, count: int) -> bool:
        """Whether the goal has turned out to be short of Newton's accuracy. If so, raise it."""
        if state.newton.norms.iteration or forecast.rounding.step:
            return False
        if not (self._is_linear or self.plan.rate) and answer.is_linear(self.context, state):
            self._is_linear = True
            return True
        if self._relaxed_goal and (count > 1 or self._relaxed_goal > forecast.least_error()):
            self._may_relax = False
            return True
        return False
