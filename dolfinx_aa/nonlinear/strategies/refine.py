"""Goes on from Newton's answer, where a norm has hidden a field, or a test has mixed its units."""

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear import newton_step
from dolfinx_aa.nonlinear.checks import answer
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.trace import Event


class Refine(Strategy):
    """Steps with the last Jacobian until each field is within tolerance, or gains no more."""

    def enter(self, state: State) -> Outcome:
        selector = self.memory.selector
        self._solver = selector.current or selector.fixed
        if self._solver is selector.users and selector.is_bound_by_krylov(self._solver):
            visible = answer.first_free_norm(self.problem, state) / self.tuning.accuracy.hidden
            first = min(state.first_norm, visible)
            if state.norm <= self.request.tolerances.on_residual(first):
                return state, Event.FINISHED  # it would take more of that work than Newton does
        self._last_step = state.newton.steps[-1]
        self._margin = 1.0
        self._bound = self.tuning.rounding.luck * state.norm
        return state, None

    def step(self, state: State) -> Outcome:
        problem, point = self.problem, state.point
        if self.history.share_used >= 1 or not answer.may_hide_error(self.context, state):
            return state, Event.FINISHED
        assert self._solver is not None
        try:
            step = problem.constraints.fill(self._solver.step(problem, point.residual, 0.0))
            norms = problem.layout.norms(step, self._last_step, point.x - state.start.x, point.x)
            fields = norms.T.tolist()
            contraction = answer.unfinished_contraction(self.context, state, fields, self._margin)
            if contraction is None:
                return state, Event.FINISHED
            # From here on a step understates the error, as its Jacobian has aged.
            self._last_step, self._margin = step, self.tuning.accuracy.margin
            if contraction > self.tuning.newton.fast and not answer.is_linear(self.context, state):
                step = newton_step.direction(self.context, point, must_be_exact=True).step
                self._solver = self.memory.selector.current
        except Breakdown:
            return state, Event.FINISHED
        point, norm = problem.checked(problem.evaluate(point.x + step))
        if not norm <= self._bound:
            return state, Event.FINISHED
        self.history.add(point, norm)
        return state._replace(point=point, norm=norm), None
