"""What a solve may do, decided once from the script's settings and from counted work."""

from typing import NamedTuple

from dolfinx_aa.linear.base import Need
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.trace import RESCUES, Phase, Route

_KRYLOV_OVERSHOOT = 0.5  # the share of its tolerance at which a linear solve usually ends
_OWN_ITERATES = frozenset({Phase.START, Phase.NEWTON, Phase.REPLAY})
_NEWTON = _OWN_ITERATES | {Phase.REFINE, Phase.BACKTRACK}
_PHASES = {
    Route.MILD: _NEWTON | {Phase.ACCELERATED},
    Route.NONLINEAR: _NEWTON | {Phase.ACCELERATED},
    Route.CHEAP_JACOBIAN: _NEWTON,
    Route.LINE_SEARCH: _NEWTON,
    Route.OWN_ITERATES: _OWN_ITERATES,
    Route.CALLBACK: _OWN_ITERATES - {Phase.REPLAY},
    Route.INEXACT_JACOBIAN: _OWN_ITERATES | {Phase.BACKTRACK},
    Route.INEXACT_SOLVER: _OWN_ITERATES | {Phase.BACKTRACK},
    Route.PINNED: frozenset({Phase.START, Phase.PINNED}),
}


class Plan(NamedTuple):
    """That of one solve.

    Attributes:
        route: What it rests on.
        need: What the linear solver must give.
        first: The first phase.
        rate: The linear contraction that is left to the script's Newton near a root.
        rescues: Whether ``rescue=True`` was given.
    """

    route: Route
    need: Need = Need.ANY
    first: Phase = Phase.START
    rate: float = 0.0
    rescues: bool = False

    @property
    def phases(self) -> frozenset[Phase]:
        """Those that may follow the first."""
        return _PHASES[self.route]

    @property
    def could_rescue(self) -> bool:
        """Whether the solve may leave Newton's path once that has failed."""
        return Phase.BACKTRACK in self.phases

    def allows(self, phase: Phase) -> bool:
        """Whether it is among `phases`, or is a rescue that has been asked for."""
        return phase in self.phases or (self.rescues and self.could_rescue and phase in RESCUES)

    @property
    def shows_only_newtons(self) -> bool:
        """Whether callbacks see no state that the script's Newton would not show them."""
        return self.route in (Route.OWN_ITERATES, Route.CALLBACK)


def make_plan(
    problem: Problem, request: Request, memory: Memory, forced: Route | None, is_cold: bool
) -> Plan:
    """Plan a solve.

    Args:
        problem: The problem.
        request: The script's.
        memory: Of earlier solves.
        forced: The route that an audit has found to be needed, if any.
        is_cold: Whether to try nothing that might be slower than Newton.
    """
    plan = _for_newton(problem, request, memory, forced, is_cold)
    return plan._replace(rescues=True) if memory.options.rescue else plan


def _for_newton(
    problem: Problem, request: Request, memory: Memory, forced: Route | None, is_cold: bool
) -> Plan:
    options, selector, callbacks = memory.options, memory.selector, problem.callbacks
    rate = abs(1 - request.damping) + memory.audit.rate
    if not callbacks.is_direct:
        rate += _KRYLOV_OVERSHOOT * callbacks.ksp.getTolerances()[0]
    if memory.pinned is not None:
        return Plan(Route.PINNED, rate=rate)
    if _wants_own_iterates(problem, request):
        return Plan(Route.OWN_ITERATES, Need.USERS_BITS)
    if forced is Route.INEXACT_SOLVER:
        return Plan(forced, Need.USERS_BITS)
    need = Need.ANY
    if options.operator == "jacobian" or callbacks.has_null_space():
        need = Need.USERS_SOLVER
    if forced is Route.CALLBACK:
        is_exact = not (callbacks.may_solve_roughly or callbacks.needs_symmetry)
        return Plan(forced, need if is_exact else Need.USERS_BITS)
    may_choose = options.depth is None and options.predictor is None and request.damping == 1
    steps = 0 if is_cold else memory.trend.count
    if need is Need.ANY and may_choose and selector.fix_for_newton(problem, steps):
        can_batch = memory.batch.can_solve(problem, request, selector.fixed)
        first = Phase.BATCH if can_batch else Phase.START
        return Plan(Route.CHEAP_JACOBIAN, Need.ENTRYWISE, first, rate)
    if forced is not None:
        return Plan(forced, need)
    if not request.is_predictable:
        return Plan(Route.LINE_SEARCH, need, rate=rate)
    return Plan(Route.MILD if memory.trend.is_mild else Route.NONLINEAR, need, rate=rate)


def _wants_own_iterates(problem: Problem, request: Request) -> bool:
    """Whether the script is after Newton's iterates, and not after a root."""
    is_one_step = request.max_it == 1 and not request.raises
    is_rough = request.tolerances.loosest_rtol >= problem.tuning.accuracy.rough_rtol
    return is_one_step or (is_rough and request.test is None) or request.update is not None
