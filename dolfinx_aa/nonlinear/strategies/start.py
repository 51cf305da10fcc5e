"""Puts the incoming u to the script's test, and guesses the answer."""

import math

from dolfinx_aa.linear.base import Need
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event, Phase, Route


class Start(Strategy):
    """The first phase of every solve in Python."""

    def enter(self, state: State) -> Outcome:
        problem, request = self.problem, self.request
        if self.memory.norm is not None:
            self.memory.norm.update()
        find_constraints = not self.plan.shows_only_newtons  # that takes a probe
        problem.callbacks.show_progress(0, 0.0)
        start, norm = problem.checked(problem.start_from(state.start.x, find_constraints))
        problem.callbacks.show_progress(0, norm)
        self.history.add(start, norm)
        state = State.at(start, norm, problem.ranks.norm(start.newton_x))

        reason = request.verdict(state.newton.status) if math.isfinite(norm) else Reason.NOT_FINITE
        if reason is None and request.max_it == 0:
            reason = Reason.ITERATION_LIMIT
        if reason is not None:
            event = Event.FINISHED if reason.converged else Event.GAVE_UP
            return state._replace(reason=reason), event
        if norm == 0:
            count = max(request.tolerances.min_it, 1)
            return state._replace(
                reason=Reason.CONVERGED_RESIDUAL, iterations=count
            ), Event.FINISHED
        return state, None

    def step(self, state: State) -> Outcome:
        problem, predictor, route = self.problem, self.memory.predictor, self.plan.route
        if route is not Route.CHEAP_JACOBIAN:
            problem.layout.load_passes()
            self.memory.count.begin()
        if route is Route.PINNED:
            return self._guess(state), Event.OPERATOR_PINNED
        if route is not Route.CHEAP_JACOBIAN:
            state = self._offer_solvers(state)
        if route is Route.MILD:
            return self._guess(state), Event.GUESSED
        if Phase.ACCELERATED in self.plan.phases:
            predictor.guess(problem, state.start, is_wanted=False)
        else:
            predictor.skip()
        return state, Event.NO_GUESS

    def _offer_solvers(self, state: State) -> State:
        memory, need = self.memory, self.plan.need
        if memory.options.operator == "auto" and memory.fronts.has_front(self.problem, state.start):
            state = state._replace(has_front=True)
            need = max(need, Need.ENTRYWISE)
        memory.selector.begin(self.problem, state.start, need)
        return state

    def _guess(self, state: State) -> State:
        point = self.memory.predictor.guess(self.problem, state.start, is_wanted=True)
        norm = self.problem.ranks.norm(point.residual)
        is_smooth = norm < self.tuning.root.smooth * state.first_norm
        return state._replace(point=point, norm=norm, is_smooth=is_smooth)
