"""What a solve may do, decided once from the script's settings and from counted work."""

from typing import NamedTuple

from dolfinx_aa.linear.base import Need
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.trace import Phase, Route

_OWN_ITERATES = frozenset({Phase.START, Phase.NEWTON, Phase.REPLAY})
_NEWTON = _OWN_ITERATES | {Phase.REFINE, Phase.BACKTRACK}
_PHASES = {
    Route.MILD: _NEWTON | {Phase.ACCELERATED},
    Route.NONLINEAR: _NEWTON | {Phase.ACCELERATED},
    Route.CHEAP_JACOBIAN: _NEWTON,
    Route.LINE_SEARCH: _NEWTON,
    Route.OWN_ITERATES: _OWN_ITERATES,
    Route.PINNED: frozenset({Phase.START, Phase.PINNED}),
}


class Plan(NamedTuple):
    """That of one solve.

    Attributes:
        route: What it rests on.
        need: What the linear solver must give.
        first: The first phase.
    """

    route: Route
    need: Need = Need.ANY
    first: Phase = Phase.START

    @property
    def phases(self) -> frozenset[Phase]:
        """Those that may follow the first."""
        return _PHASES[self.route]


def make_plan(problem: Problem, request: Request, memory: Memory, is_cold: bool) -> Plan:
    """Plan a solve. While ``is_cold``, nothing is tried that might be slower than Newton."""
    options, selector = memory.options, memory.selector
    if memory.pinned is not None:
        return Plan(Route.PINNED)
    if _wants_own_iterates(problem, request):
        return Plan(Route.OWN_ITERATES, Need.USERS_BITS)
    need = Need.ANY
    if options.operator == "jacobian" or problem.callbacks.has_null_space():
        need = Need.USERS_SOLVER
    may_choose = options.depth is None and options.predictor is None and request.damping == 1
    steps = 0 if is_cold else memory.trend.count
    if need is Need.ANY and may_choose and selector.fix_for_newton(problem, steps):
        can_batch = memory.batch.can_solve(problem, request, selector.fixed)
        return Plan(Route.CHEAP_JACOBIAN, Need.ENTRYWISE, Phase.BATCH if can_batch else Phase.START)
    if not request.is_predictable:
        return Plan(Route.LINE_SEARCH, need)
    return Plan(Route.MILD if memory.trend.is_mild else Route.NONLINEAR, need)


def _wants_own_iterates(problem: Problem, request: Request) -> bool:
    """Whether the script is after Newton's iterates, and not after a root."""
    is_one_step = request.max_it == 1 and not request.raises
    is_rough = request.tolerances.loosest_rtol >= problem.tuning.accuracy.rough_rtol
    return is_one_step or (is_rough and request.test is None) or request.update is not None
