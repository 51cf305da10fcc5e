"""The loop that runs a solve's phases."""

from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.history import Stopped
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies import STRATEGIES
from dolfinx_aa.nonlinear.strategies.base import Strategy
from dolfinx_aa.nonlinear.transitions import transition
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event, Phase, Stage


def drive(context: Context, state: State) -> tuple[State, tuple[Stage, ...]]:
    """Run phases until the solve is done. Return its last state, and the way that it took."""
    tally, history, plan = context.problem.tally, context.history, context.plan
    strategies: dict[Phase, Strategy] = {}
    stages = []
    phase = plan.first
    while phase is not Phase.DONE:
        if phase not in strategies:
            strategies[phase] = STRATEGIES[phase](context)
        state, event = _run(strategies[phase], state)
        work = history.sub_iterations, tally.residual_evaluations, tally.jacobian_assemblies
        stages.append(Stage(phase, event, *work))
        phase = transition(phase, event, plan)
    return state, tuple(stages)


def _run(strategy: Strategy, state: State) -> tuple[State, Event]:
    """Step until something happens."""
    try:
        state, event = strategy.enter(state)
        while event is None:
            state, event = strategy.step(state)
    except Stopped as stop:
        count = strategy.request.max_it
        if stop.reason is not Reason.SUB_ITERATION_LIMIT:
            count = min(count, state.iterations + 1, strategy.history.sub_iterations)
        return state._replace(point=stop.point, reason=stop.reason, iterations=count), Event.STOPPED
    return state, event
