"""All of Newton's steps in one call of C, for problems so small that Python is the cost."""

from dolfinx_aa.nonlinear.checks import answer
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.trace import Event


class BatchedNewton(Strategy):
    """Plain steps with nobody looking on. After anything else, the solve starts over in Python."""

    def step(self, state: State) -> Outcome:
        context, problem, memory = self.context, self.problem, self.memory
        assert memory.batch.loop is not None and memory.selector.fixed is not None
        loop, limit = memory.batch.loop, memory.options.max_sub_it
        end = loop.solve(problem, self.request, state.start.x, limit)
        if end is None or answer.has_run_off(context, end, end.norm, end.newton.norms.solution):
            return state, Event.UNUSUAL

        norms = loop.residual_norms
        operators = [memory.selector.fixed.name, "newton"][: len(norms) - 1]
        self.history.add_unwatched(norms, operators, end.point.newton_x)
        problem.callbacks.report_history(norms, next(iter(end.newton.steps), None))
        memory.predictor.skip()
        if not end.iterations or not answer.may_hide_error(context, end):
            return end, Event.FINISHED
        is_final = answer.unfinished_contraction(context, end, loop.measure_fields(problem)) is None
        return end, Event.FINISHED if is_final or answer.must_stand(context, end) else Event.PASSED
