"""Newton's own steps, with the script's line search and a new Jacobian for each."""

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear import newton_step
from dolfinx_aa.nonlinear.checks import answer
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.state import NewtonIterate, State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event, Phase


class Newton(Strategy):
    """Goes on from the last iterate on Newton's path."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._steps = newton_step.Steps(context)
        self._fast = self.tuning.newton.fast  # the contraction at which to keep a Jacobian
        self._has_offered_candidate = False
        self._passed_at: int | None = (
            None  # where the script's Newton has stopped, if we have gone on
        )
        self._linear_failures = 0

    def enter(self, state: State) -> Outcome:
        newton = state.newton
        if not state.steps_tried:
            if newton.point.origin is not None and self.problem.callbacks.forms:
                # Until now, its lifting was only a finite difference.
                point = self.problem.as_newton_sees(newton.point.origin)
                state = state._replace(newton=newton._replace(point=point))
        elif self._has_offered_candidate or state.candidate is None:
            # Sub-iterations have failed from so near, so Newton must come nearer.
            self._fast *= self.tuning.newton.fast
            state = state._replace(candidate=None)
        return state, None

    def step(self, state: State) -> Outcome:
        before = state.newton
        self.history.require_room(before.point)
        try:
            trial = self._steps.take(state, self._search)
        except Breakdown:
            failed = state.at_newton()._replace(reason=Reason.LINEAR_SOLVE_FAILED)
            return failed, Event.FAILED if state.steps_tried else Event.GAVE_UP
        if trial.reason is not None:
            state = state.at_newton()._replace(steps_tried=state.steps_tried + 1)
            return self._end(state, trial.reason)

        following = trial.iterate_after(self.problem, before)
        is_rough = not trial.is_exact and self._ends_rough_steps(following)
        if is_rough:
            # The linear solve may have set this residual, so the path itself stays behind.
            self._steps.must_be_exact = True
            state = state._replace(
                point=trial.point, norm=trial.norm, steps_tried=state.steps_tried + 1
            )
        else:
            state, event = self._judge(state.along(following))
            if event is not None:
                return state, event
        if not self._should_keep_jacobian(state, following.contraction, is_rough):
            return state, None
        self._has_offered_candidate = state.candidate is not None
        point, norm = state.candidate or (state.point, state.norm)
        return state._replace(point=point, norm=norm, candidate=None), Event.CONTRACTING

    def _ends_rough_steps(self, following: NewtonIterate) -> bool:
        """Whether a step that was solved for to a few digits is the last of that kind."""
        selector, tuning = self.memory.selector, self.tuning
        if not following.contraction < tuning.newton.fast:
            return False
        if self.request.test is not None or not selector.is_bound_by_krylov(selector.current):
            return True
        is_newtons = tuning.accuracy.margin * following.contraction > tuning.krylov.tightest
        return not is_newtons or self.request.tolerances.verdict(following.norms) is not None

    def _search(self, state: State, trial: newton_step.Trial) -> newton_step.Trial:
        trial = newton_step.search(self.context, state.newton, trial)
        if trial.reason and trial.reason.converged and Phase.BACKTRACK in self.plan.phases:
            # Some line searches end the solve on a test of their own, which is not the script's.
            self._passed_at = state.iterations
            bound = self.request.tolerances.step_stol * state.newton.norms.solution
            if self.problem.ranks.norm(trial.step) >= bound:
                overshoot = max(self.tuning.newton.overshoot)
                return newton_step.backtrack(self.context, state.newton, trial, overshoot)
        return trial

    def _judge(self, state: State) -> Outcome:
        """Put a new iterate to the script's test and limits."""
        request, norms = self.request, state.newton.norms
        has_passed = self._passed_at is not None
        state = state if has_passed else state._replace(iterations=norms.iteration)
        solver = self.memory.selector.current
        if solver and solver.is_users and self.problem.callbacks.ksp.getConvergedReason() < 0:
            self._linear_failures += 1
        reason = request.verdict(state.newton.status)
        if reason and reason.converged:
            if not answer.has_run_off(self.context, state, norms.residual, norms.solution):
                return self._end(state, reason)
            self._passed_at = state.iterations  # F has not fallen, so only more steps can tell
            reason = None
        if ending := self._end_at_rounding(state):
            return ending
        if reason is None and self._linear_failures >= request.linear_failures:
            reason = Reason.LINEAR_SOLVE_FAILED
        if reason is None and norms.iteration >= request.max_it:
            is_singular = self._passed_at is not None
            reason = Reason.LINEAR_SOLVE_FAILED if is_singular else Reason.ITERATION_LIMIT
        return (state, None) if reason is None else self._end(state, reason)

    def _end(self, state: State, reason: Reason) -> Outcome:
        state = state._replace(reason=reason)
        if reason.converged:
            return state, Event.FINISHED if answer.is_final(self.context, state) else Event.PASSED
        return state, Event.GAVE_UP if reason is Reason.USER_TEST_FAILED else Event.FAILED

    def _end_at_rounding(self, state: State) -> Outcome | None:
        """Stop once the steps change only the last bits. The tolerance may still be in reach."""
        newton, tolerances, luck = state.newton, self.request.tolerances, self.tuning.rounding.luck
        if not self._steps.are_idle(newton):
            return None
        lucky = newton.norms._replace(residual=newton.least / luck, step=newton.norms.step / luck)
        if tolerances.verdict(lucky) is not None:
            return state, Event.AT_ROUNDING
        # `NewtonSolver` compares ‖F‖ with a step, which in some units no iterate can pass.
        has_fallen = state.norm < tolerances.on_residual(state.first_norm)
        if has_fallen and Phase.BACKTRACK in self.plan.phases:
            state = state._replace(iterations=self.request.max_it, newton_fails=True)
            return self._end(state, Reason.CONVERGED_RESIDUAL)
        return state._replace(reason=Reason.STAGNATED), Event.GAVE_UP

    def _should_keep_jacobian(self, state: State, contraction: float, is_rough: bool) -> bool:
        """Whether sub-iterations with the last Jacobian should finish the solve."""
        request, memory = self.request, self.memory
        if Phase.ACCELERATED not in self.plan.phases:
            return False
        if not contraction < self._fast + abs(1 - request.damping):
            return False
        if memory.trend.is_delayed and state.newton.norms.iteration <= 1:
            return False
        if state.candidate is not None or is_rough or request.damping != 1:
            return True
        if memory.options.operator == "jacobian":  # the user has asked for a kept one
            return True
        reduction = request.tolerances.rtol * state.first_norm / (state.norm or 1.0)
        return not memory.selector.prefers_newton(contraction, reduction)
