"""Newton's steps under a line search of ours, after the script's Newton has failed."""

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear import newton_step
from dolfinx_aa.nonlinear.checks import answer
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event


class Backtrack(Strategy):
    """Gives up after a few steps that gain little, so that a failure stays near Newton's cost.

    A success reports ``max_it`` iterations, so that a script which adapts its step shortens it.
    """

    def enter(self, state: State) -> Outcome:
        self._steps = newton_step.Steps(self.context)
        self._steps_left = min(state.steps_tried + 1, self.tuning.newton.patience)
        self._is_singular: bool | None = None
        self._failure = state, Event.GAVE_UP  # u is then as Newton leaves it
        newton = state.newton
        # If Newton has only run out of iterations, its last may be the best place to go on from.
        if state.reason is not Reason.ITERATION_LIMIT or newton.norms.residual > newton.least:
            newton = newton._replace(point=state.safe.point, norms=state.safe.norms)
        return state._replace(newton=newton), None

    def step(self, state: State) -> Outcome:
        before, request = state.newton, self.request
        self.history.require_room(before.point)
        try:
            trial = self._steps.take(state, self._search)
        except Breakdown:
            return self._failure
        if trial.reason is not None:
            return self._failure
        state = state.along(trial.iterate_after(self.problem, before))

        status = state.newton.status
        first_step = state.first_step_to(self.problem.ranks, status.x)
        norms = status.norms._replace(iteration=request.max_it, first_step=first_step)
        reason = request.verdict(status._replace(norms=norms))
        has_passed = reason is not None and reason.converged
        if has_passed and not answer.has_run_off(self.context, state, state.norm, norms.solution):
            state = state._replace(reason=reason, iterations=request.max_it, newton_fails=True)
            return state, Event.FINISHED if answer.is_final(self.context, state) else Event.PASSED

        self._steps_left -= 1
        # A singular Jacobian has thrown the iterate anywhere, so the way back must be quick.
        is_astray = self._is_singular and trial.norm > state.first_norm
        gain = self.tuning.rounding.stalled if is_astray else self.tuning.newton.slow
        if trial.norm < gain * before.norms.residual:
            self._steps_left = self.tuning.newton.patience
        is_hopeless = self._steps.are_idle(state.newton) or not self._steps_left
        return self._failure if is_hopeless else (state, None)

    def _search(self, state: State, trial: newton_step.Trial) -> newton_step.Trial:
        if self._is_singular is None:
            self._is_singular = self._is_noise(state, trial)
        overshoot = (min if self._is_singular else max)(self.tuning.newton.overshoot)
        return newton_step.backtrack(self.context, state.newton, trial, overshoot)

    def _is_noise(self, state: State, trial: newton_step.Trial) -> bool:
        """Whether the step does not solve Newton's equation, as with a singular Jacobian."""
        point = state.newton.point
        defect = point.newton_residual + Linearisation(self.problem, point).apply(trial.step)
        bound = self.tuning.accuracy.hidden * state.newton.norms.residual
        return not self.problem.ranks.norm(defect) < bound
