"""Residuals, factors and norms along a path whose points need not meet the Dirichlet data."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_aa.linear.base import Breakdown, Need
from dolfinx_aa.linear.petsc import is_symmetric
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.rescue.shift import Shift, Shifted
from dolfinx_aa.problem.callbacks import diagonal_of
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.layout import Field
from dolfinx_aa.problem.problem import Problem

MOST_TRIES = 100
"""In one line search. A Jacobian that all but vanishes gives a step that is 1e50 too long."""


class Spent(Exception):
    """A method has used all of its Jacobians."""


class Point(NamedTuple):
    """A point of the path.

    Attributes:
        x: Its values.
        residual: F(x) with nothing lifted, and x - g in the Dirichlet rows.
        miss: The share of the way to the Dirichlet data that is still to go.
    """

    x: np.ndarray
    residual: np.ndarray
    miss: float


class Step(NamedTuple):
    """A change of x, and of its `Point.miss`."""

    x: np.ndarray
    miss: float = 0.0


class Tried(NamedTuple):
    """A step that has been taken as far as ``length``.

    Attributes:
        contraction: The correction that the same factor gives at ``point``, over the whole step.
    """

    length: float
    point: Point
    contraction: float


class Path:
    """The work of one method, from the incoming u. All methods are collective.

    Attributes:
        first: The incoming u.
    """

    def __init__(self, context: Context, start: Iterate, budget: int) -> None:
        self._problem = problem = context.problem
        self._selector = context.memory.selector
        self._left = budget
        self._data = start.x[problem.constraints.rows]
        self._gap = start.newton_x - start.x
        self._groups = _groups(problem.layout.fields)
        self._shift: Shift | None = None
        self._selector.renew(problem)  # a singular Jacobian of Newton's may have set solvers aside
        self._selector.require(problem, max(context.plan.need, Need.ENTRYWISE))
        rounding = problem.tuning.rounding.idle_ulps * problem.layout.eps
        misses = problem.ranks.norm(self._gap) > rounding * problem.ranks.norm(start.x)
        self.first = self.at(start.newton_x, float(misses))

    def at(self, x: np.ndarray, miss: float) -> Point:
        """Evaluate F."""
        problem, rows = self._problem, self._problem.constraints.rows
        x = x.astype(problem.layout.dtype)
        x[rows] = self._data + miss * self._gap[rows]
        residual = problem.evaluate(x).residual
        residual[rows] = miss * self._gap[rows]
        return Point(x, residual, miss)

    def along(self, point: Point, step: Step, length: float = 1.0) -> Point:
        """Evaluate F part of the way."""
        return self.at(point.x + length * step.x, point.miss + length * step.miss)

    def linearise(self, point: Point) -> None:
        """Assemble the Jacobian, for `factor`."""
        self._unshift()
        self._require_budget()
        problem = self._problem
        # With an array of its own, the shifted matrix cannot pass for the Jacobian at any iterate.
        self._jacobian = Shifted(problem, Iterate(point.x.copy(), point.residual))
        self._jacobian.matrix()
        self._coupling = 0 * point.residual
        if point.miss and problem.callbacks.forms:  # a callback's residual comes lifted
            nudge = problem.layout.eps**0.5
            nudged = self.at(point.x, point.miss - nudge)
            self._coupling = (point.residual - nudged.residual) / nudge

    def diagonal(self) -> np.ndarray:
        """That of the Jacobian, before it is shifted."""
        return diagonal_of(self._jacobian.matrix())

    def is_symmetric(self) -> bool:
        """Whether the Jacobian is."""
        return is_symmetric(self._problem, self._jacobian.matrix())

    def lifted(self, point: Point) -> np.ndarray:
        """The residual that meeting the Dirichlet data would leave, by the last Jacobian."""
        return point.residual - point.miss * self._coupling

    def factor(self, shift: np.ndarray | None = None) -> None:
        """Set a solver up on the last Jacobian, with this added to its diagonal.

        Raises:
            Breakdown: It is singular.
            Spent: The budget is.
        """
        self._require_budget()
        self._left -= 1
        if shift is not None and self._shift is None:
            self._shift = Shift(self._problem.callbacks.hand_matrices_to_ksp())
        if self._shift is not None:
            self._shift.set(shift)
        self._added = shift
        _forget_zero_pivot(self._problem)
        self._solver = self._selector.set_up(self._jacobian, for_newton=True)

    def solve(self, residual: np.ndarray, miss: float = 0.0) -> Step:
        """The step that, by the last factor, removes this residual and this much of the miss."""
        problem = self._problem
        rhs = problem.constraints.fill(residual - miss * self._coupling)
        if not math.isfinite(problem.ranks.norm(rhs)):
            return Step(np.full_like(rhs, np.nan), -miss)
        step = self._solver.step(problem, rhs, problem.tuning.krylov.tightest)
        return Step(problem.constraints.fill(step) - miss * self._gap, -miss)

    def newton_step(self, point: Point) -> Step:
        """By the last factor."""
        return self.solve(point.residual, point.miss)

    def fresh_step(self, point: Point) -> Step:
        """Newton's, by a new factor.

        Raises:
            Breakdown: The Jacobian is singular.
        """
        self.linearise(point)
        self.factor()
        step = self.newton_step(point)
        if not math.isfinite(self._problem.ranks.norm(step.x)):
            raise Breakdown
        return step

    def tried(self, point: Point, step: Step, length: float = 1.0) -> Tried:
        """Take part of the last factor's step."""
        trial, weights = self.along(point, step, length), self.weights(point, step)
        defect = trial.residual
        if self._added is not None:
            defect = defect + length * self._added * step.x
        correction = self.size(self.solve(defect, trial.miss).x, weights)
        return Tried(length, trial, correction / (self.size(step.x, weights) or 1.0))

    def damped(self, point: Point, step: Step) -> Tried:
        """Shorten that step until it contracts. At a kink, it is enough that it does no harm.

        Raises:
            Breakdown: No length does.
        """
        length, shortest = 1.0, self._problem.tuning.rescue.shortest
        for _ in range(MOST_TRIES):
            tried = self.tried(point, step, length)
            if tried.contraction <= (1 - length / 4 if length >= shortest else 1):
                return tried
            length /= 2 if tried.contraction < 100 and length > 10 * shortest else 8
        raise Breakdown

    def weights(self, point: Point, step: Step) -> np.ndarray:
        """For `size`: each field counts by its own size before and after this step."""
        values, changes = (
            np.sqrt(np.bincount(self._groups, each**2))
            for each in self._problem.layout.norms(point.x, step.x)
        )
        sizes = np.maximum(values, changes)
        # A field that starts from zero may change only in the second order.
        sizes[values == 0] = sizes[values == 0].max(initial=0.0)
        floor = self._problem.tuning.rescue.noise * sizes.max()
        return 1 / np.maximum(sizes, floor or 1.0)[self._groups]

    def size(self, change: np.ndarray, weights: np.ndarray) -> float:
        """The weighted norm of a change of x; infinite if it is not a number."""
        size = float(np.linalg.norm(weights * self._problem.layout.norms(change)[0]))
        return math.inf if math.isnan(size) else size

    def close(self) -> None:
        """Leave no shift in the user's matrices, and no factor for a later solve to keep."""
        self._unshift()
        self._selector.drop()

    def _unshift(self) -> None:
        if self._shift is not None:
            self._shift.set(None)
            self._shift = None

    def _require_budget(self) -> None:
        if self._left <= 0:
            raise Spent


def _forget_zero_pivot(problem: Problem) -> None:
    """An incomplete factor of the user's that has met one would fail on every later matrix."""
    pc = problem.callbacks.ksp.getPC()
    if pc.getType() in ("ilu", "icc", "bjacobi", "asm") and problem.ranks.any(pc.getFailedReason()):
        pc.reset()
        problem.callbacks.hand_matrices_to_ksp()


def _groups(fields: list[Field]) -> np.ndarray:
    """A number for each field, which the components of one vector share."""
    keys = [(field.function, *field.space.component()[:1]) for field in fields] or [()]
    return np.array([sorted(set(keys)).index(key) for key in keys])
