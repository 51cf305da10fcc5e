"""Checks, after a solve, what its route took for granted of the script.

Sub-iterations and a predicted count stand in for Newton only if the script's iteration is really
Newton's, and its callbacks do not mind which states they see. If an audit finds otherwise, the
solve is made again, and later ones are planned accordingly.
"""

import math

import numpy as np

from dolfinx_aa.linear.petsc import is_symmetric
from dolfinx_aa.nonlinear.checks import callback_state, linear_rate
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.policy.selector import Selector
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.reach import Reach
from dolfinx_aa.problem.snapshot import Snapshot
from dolfinx_aa.trace import Phase, Route

_HIDDEN_STATE = (
    "dolfinx_aa: the residual callback keeps state that could not be put back, and has seen states "
    "that Newton would not have shown it. From now on it sees only Newton's. To be exact, compute "
    "that state from the last accepted step."
)


class Audit:
    """What is known of the script. All methods are collective.

    Attributes:
        route: The one that solves must take, if any.
        rate: The linear contraction that the script's Jacobian or solver leaves to its iteration.
    """

    def __init__(self, problem: Problem, selector: Selector) -> None:
        self._selector = selector
        self.route: Route | None = None
        self.rate = 0.0
        self._tuning = problem.tuning.audit
        self._solves = 0
        self._reach: Reach | None = None
        self._before: Snapshot | None = None
        self._doubts_solver = False
        self._wait = 0  # solves until the rate is measured again
        self._interval = 1
        self._nonlinearity = self._tuning.exact  # the most at which it has been measured

    def begin(self, problem: Problem) -> None:
        """A solve starts."""
        callbacks = problem.callbacks
        self._solves += 1
        if self.route is Route.CALLBACK:
            return
        if callbacks.may_solve_roughly != self._doubts_solver:
            self._doubts_solver = callbacks.may_solve_roughly
            self.route = Route.INEXACT_SOLVER if self._doubts_solver else None
            self._wait = 0
        if self._solves.bit_count() == 1 and not callbacks.can_fill:  # ever more rarely
            if callbacks.is_snes and problem.ranks.any(callback_state.steers_the_solve(callbacks)):
                self.route = Route.CALLBACK
                return
            self._reach = Reach(callbacks.residual_code) if callbacks.forms is None else None
        self._before = None if self._reach is None else Snapshot(self._reach)

    def finds_other_rate(self, problem: Problem, state: State, last: Phase) -> bool:
        """Whether the count of a converged solve rests on a rate that was far too low."""
        callbacks, assumed_route, assumed_rate = problem.callbacks, self.route, self.rate
        if self.route is Route.CALLBACK or not state.iterations:
            return False
        if self.route is Route.INEXACT_SOLVER:
            # Only a solver that has proved exact is set free. With a P, that could change.
            may_be_exact = self._doubts_solver and callbacks.preconditioner is None
            if may_be_exact and self._solves.bit_count() == 1:
                self.route = self.route if self._solver_rate(problem, state) else None
            return False
        is_predicted = last is Phase.ACCELERATED
        doubts_jacobian = not callbacks.is_derived and (is_predicted or self.route is not None)
        if not (doubts_jacobian or self._doubts_solver or callbacks.needs_symmetry):
            return False
        if not self._is_due(state):
            return False
        if self._solver_is_inexact(problem, state):
            self.route = Route.INEXACT_SOLVER
            return True
        if doubts_jacobian:
            solver = self._selector.last_jacobian or self._selector.users
            increment = _increment(problem, state)
            self.rate = linear_rate.of_jacobian(problem, state.point, increment, solver)
            # The slowest mode may be far slower, so a Jacobian that has been off must prove exact.
            limit = 0.0 if assumed_route else self._tuning.predictable
            self.route = Route.INEXACT_JACOBIAN if self.rate > limit else None
        return is_predicted and (self.route is not None or self.rate > 10 * assumed_rate)

    def finds_state(self, problem: Problem, state: State, x: np.ndarray) -> bool:
        """Whether a callback has kept something of the states that it saw before x."""
        saw_only_newtons = problem.tally.residual_evaluations <= state.iterations + 1
        if self.route is Route.CALLBACK or self._before is None or saw_only_newtons:
            return False
        assert self._reach is not None
        if callback_state.has_left_trace(problem, self._reach, self._before, x):
            self.route = Route.CALLBACK
            return True
        is_due = self._solves % self._tuning.recall == 1 or self._solves < self._tuning.recall
        has_start = math.isfinite(state.first_norm)  # a monitor may have stopped it before that
        if is_due and has_start and callback_state.answers_otherwise(problem, state.start, x):
            self.route = Route.CALLBACK
            problem.ranks.warn(_HIDDEN_STATE, once=True)
        return self.route is Route.CALLBACK

    def rewind(self) -> None:
        """Put the callbacks' data back as they were when the solve began."""
        if self._before is not None:
            self._before.restore()

    def end(self) -> None:
        """The solve is over."""
        self._before = None

    def _is_due(self, state: State) -> bool:
        """Ever more rarely, and at once if a step is far more nonlinear than any measured."""
        nonlinearity = state.contractions[0] if state.contractions else 0.0
        self._wait -= 1
        if self._wait > 0 and not nonlinearity > 10 * self._nonlinearity:
            return False
        self._nonlinearity = max(self._nonlinearity, nonlinearity)
        self._wait = self._interval
        self._interval = min(2 * self._interval, self._tuning.interval)
        return True

    def _solver_is_inexact(self, problem: Problem, state: State) -> bool:
        if self._doubts_solver:
            return self._solver_rate(problem, state) > 0
        if not problem.callbacks.needs_symmetry:
            return False
        return not is_symmetric(problem, Linearisation(problem, state.point).matrix())

    def _solver_rate(self, problem: Problem, state: State) -> float:
        increment = _increment(problem, state)
        return linear_rate.of_solver(problem, state.point, increment, self._selector.users)


def _increment(problem: Problem, state: State) -> np.ndarray:
    return problem.constraints.fill(state.point.x - state.start.x)
