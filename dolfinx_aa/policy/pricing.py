"""A problem's unit costs: counted work, and one timing of each callback of the user's."""

import math

from dolfinx_aa.policy import costs
from dolfinx_aa.problem.problem import Problem

_TIMED_SOLVE = 2  # the first one sets things up
_COARSENESS = 2.0  # a timing is rounded to a power of this times the counted cost


class Pricing:
    """Keeps the costs up to date. A callback's work cannot be counted, so it is timed once.

    Args:
        problem: The problem.
        may_time: False prices callbacks as the stock assembler.

    Attributes:
        costs: The present ones.
    """

    def __init__(self, problem: Problem, may_time: bool) -> None:
        self._may_time = may_time
        self._solves = 0
        self._count(problem)

    def book(self, problem: Problem) -> bool:
        """Take a solve, and say whether the costs have changed. Collective."""
        before, callbacks, tally = self.costs, problem.callbacks, problem.tally
        self._solves += 1
        if self._solves.bit_count() == 1 and problem.evaluator.name != self._evaluator:
            self._count(problem)  # the assembly in a callback is fused once it has been seen
        if not self._may_time or self._solves < _TIMED_SOLVE:
            return self.costs is not before
        if callbacks.forms is None:
            self._time(problem, "residual", tally.residual_seconds, tally.residual_evaluations)
        if not callbacks.can_fill:
            self._time(problem, "assembly", tally.jacobian_seconds, tally.jacobian_calls)
        return self.costs is not before

    def _count(self, problem: Problem) -> None:
        self.costs = costs.unit_costs(costs.size_of(problem.evaluator))
        self._evaluator = problem.evaluator.name
        self._timed: set[str] = set()

    def _time(self, problem: Problem, part: str, seconds: float, calls: int) -> None:
        if part in self._timed or not calls:
            return
        self._timed.add(part)
        counted = getattr(self.costs, part)
        ratio = 1e9 * problem.ranks.max(seconds / calls) / counted
        cost = counted * _COARSENESS ** round(math.log(ratio, _COARSENESS))
        self.costs = self.costs._replace(**{part: cost})
