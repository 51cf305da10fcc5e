"""One step of Newton's: its direction, and how far to go along it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_aa.linear.base import Breakdown, LinearSolver
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.preconditioned import Goal, iterate
from dolfinx_aa.nonlinear.state import NewtonIterate, State
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Phase

_ARMIJO = 1e-4  # the usual sufficient decrease
_MOST_TRIES = 64


class Trial(NamedTuple):
    """A step, and where it leads once a line search has run.

    Attributes:
        step: -J⁻¹F.
        is_exact: False if it is only good to a few digits.
        point: Where it leads.
        norm: ‖F‖ there.
        reason: Set if Newton's iteration ends with it, by the line search or on a NaN.
    """

    step: np.ndarray
    is_exact: bool
    point: Iterate
    norm: float = math.inf
    reason: Reason | None = None

    def to(self, point: Iterate, norm: float) -> "Trial":
        """The same step, taken as far as this."""
        return Trial(self.step, self.is_exact, point, norm)

    def iterate_after(self, problem: Problem, before: NewtonIterate) -> NewtonIterate:
        """Where it leads, as an iterate on Newton's path."""
        return before.next(problem.ranks, self.point, self.norm, self.step, self.is_exact)


class Steps:
    """Takes one phase's steps, and logs them.

    Attributes:
        must_be_exact: Whether a Krylov solve to a few digits no longer does.
    """

    def __init__(self, context: Context) -> None:
        self.must_be_exact = Phase.ACCELERATED not in context.plan.phases
        self._context = context
        self._is_sensitive = False  # to errors in a step, as a path with a slow one is
        self._idle = 0

    def take(self, state: State, search: Callable[[State, Trial], Trial]) -> Trial:
        """Step from Newton's iterate under this line search.

        Raises:
            Breakdown: No linear solver gives a step.
        """
        problem, _, _, memory, history = context = self._context
        newton = state.newton
        problem.callbacks.show_progress(newton.norms.iteration, newton.norms.residual)
        trial = search(
            state, direction(context, newton.point, self.must_be_exact, self._is_sensitive)
        )
        is_slow = not trial.norm < problem.tuning.newton.slow * newton.norms.residual
        if is_slow and not (trial.is_exact or self._is_sensitive):
            self._is_sensitive = True
            return self.take(state, search)
        if trial.reason is not None:
            return trial
        assert memory.selector.current is not None
        is_later = state.steps_tried and memory.options.operator == "auto"
        history.name("newton" if is_later else memory.selector.current.name)
        history.add(trial.point, trial.norm)
        return trial if math.isfinite(trial.norm) else trial._replace(reason=Reason.NOT_FINITE)

    def are_idle(self, newton: NewtonIterate) -> bool:
        """Count a step. Whether several have changed only the last bits."""
        problem, norms = self._context.problem, newton.norms
        if norms.step <= problem.tuning.rounding.idle_ulps * problem.layout.eps * norms.solution:
            self._idle += 1
        return self._idle > problem.tuning.newton.patience and self._context.request.test is None


def direction(
    context: Context, point: Iterate, must_be_exact: bool, is_sensitive: bool = False
) -> Trial:
    """-J⁻¹F by the cheapest linear solver that works.

    Args:
        context: The solve's.
        point: Where F and J are taken.
        must_be_exact: Whether a Krylov solve to a few digits no longer does.
        is_sensitive: Whether it needs at least a few more.

    Raises:
        Breakdown: The user's own fails too.
    """
    problem, selector = context.problem, context.memory.selector
    jacobian, rtol = Linearisation(problem, point), _tolerance(problem, must_be_exact, is_sensitive)
    if (step := _by_older_factor(context, jacobian, rtol)) is not None:
        return _completed(problem, point, step, must_be_exact)
    solver = selector.for_newton(jacobian)
    while not solver.is_users:
        wanted = rtol if solver.is_iterative else problem.tuning.newton.refined
        needs_refining = solver.error > wanted
        try:
            step = solver.step(
                problem,
                point.residual,
                problem.tuning.krylov.tightest if needs_refining else wanted,
            )
            if needs_refining:
                step = _refined(
                    solver, jacobian, problem.constraints.complete_step(step, point.residual)
                )
            is_exact = must_be_exact or needs_refining or not solver.is_iterative
            return _completed(problem, point, step, is_exact)
        except Breakdown:
            if not solver.raise_precision():
                selector.disable(solver)
            solver = selector.set_up(jacobian, for_newton=True)
    step = solver.step(problem, point.newton_residual, 0.0)
    if problem.ranks.any(not np.isfinite(step).all()):
        raise Breakdown
    return Trial(step, True, point)


def search(context: Context, newton: NewtonIterate, trial: Trial) -> Trial:
    """The user's update, line search or damping."""
    problem, request = context.problem, context.request
    point, step = newton.point, trial.step
    tried: tuple[np.ndarray, Trial] | None = None
    if request.update is None and request.damping == 1 and _is_short(context, step):
        full = point.newton_x + step
        tried = full, trial.to(*_evaluated(problem, point, full))
        is_sure = tried[1].norm < request.full_step_below * newton.norms.residual
        if request.line_search is None or is_sure:
            return tried[1]

    def trial_at(x: np.ndarray) -> Trial:
        nonlocal tried
        if tried is None or problem.ranks.any(not np.array_equal(x, tried[0])):
            tried = x, trial.to(*_evaluated(problem, point, x))
        return tried[1]

    if request.update is not None:
        return trial_at(request.update(point.newton_x, point.newton_x + step))
    if request.line_search is None:
        return trial_at(point.newton_x + request.damping * step)
    found = request.line_search(
        lambda x: trial_at(x).point.newton_residual, point.newton_x, point.newton_residual, step
    )
    return trial._replace(reason=found) if isinstance(found, Reason) else trial_at(found)


def backtrack(context: Context, newton: NewtonIterate, trial: Trial, overshoot: float) -> Trial:
    """Halve the step until ‖F‖ falls. Failing that, take a short one: it may pass a kink."""
    problem, before, first = context.problem, newton.point, newton.norms.residual
    length = 1.0
    for tries in range(_MOST_TRIES):
        point, norm = _evaluated(problem, before, before.newton_x + length * trial.step)
        is_short = tries >= problem.tuning.newton.halvings
        if norm <= (overshoot if is_short else 1 - _ARMIJO * length) * first:
            break
        # A Jacobian that nearly vanishes gives a step that is too long by many orders.
        length /= 16 if is_short and not norm < overshoot**2 * first else 2
    return trial.to(point, norm)


def _tolerance(problem: Problem, must_be_exact: bool, is_sensitive: bool) -> float:
    """What to ask of a Krylov solve. It need be no better than the script's."""
    tuning, callbacks = problem.tuning, problem.callbacks
    if not (must_be_exact or is_sensitive):
        return tuning.krylov.tightest
    scripts = 0.0 if callbacks.is_direct else callbacks.ksp.getTolerances()[0]
    ours = tuning.newton.refined if must_be_exact else tuning.krylov.sensitive
    return max(ours, min(scripts, tuning.krylov.tightest))


def _by_older_factor(context: Context, jacobian: Linearisation, rtol: float) -> np.ndarray | None:
    """The step by GMRES under the last factor, if that proves quicker than a new one."""
    problem, selector, residual = context.problem, context.memory.selector, jacobian.point.residual
    if (offer := selector.older_factor(jacobian)) is None:
        return None
    factor, limit = offer
    before = problem.tally.linear_iterations
    with problem.timing_operator():
        step, is_done = iterate(jacobian, factor, -residual, 0 * residual, Goal(rtol, limit))
    selector.book_older_factor(problem.tally.linear_iterations - before, is_done)
    return step if is_done else None


def _completed(problem: Problem, point: Iterate, step: np.ndarray, is_exact: bool) -> Trial:
    """With the part of the step that brings in the Dirichlet data."""
    problem.constraints.complete_step(step, point.residual)
    return Trial(step if point.origin is None else step + (point.x - point.origin), is_exact, point)


def _refined(solver: LinearSolver, jacobian: Linearisation, step: np.ndarray) -> np.ndarray:
    """Iterative refinement against the Jacobian in double precision."""
    problem, tuning = jacobian.problem, jacobian.problem.tuning
    previous = 1.0
    while True:
        with problem.timing_operator():
            defect = jacobian.point.residual + solver.product(jacobian, step)
        correction = problem.constraints.fill(solver.step(problem, defect, tuning.krylov.tightest))
        step = step + correction
        size = problem.ranks.norm(correction) / (problem.ranks.norm(step) or 1.0)
        if size * size <= tuning.newton.refined * previous:  # the next would be that small
            return step
        if not size < tuning.rounding.stalled * previous:
            # In double precision that is the defect's own rounding, which any direct solver has.
            if solver.is_entrywise and size <= solver.error:
                return step
            raise Breakdown
        previous = size


def _is_short(context: Context, step: np.ndarray) -> bool:
    longest = context.request.longest_step
    return longest == math.inf or context.problem.ranks.norm(step) < longest


def _evaluated(problem: Problem, before: Iterate, x: np.ndarray) -> tuple[Iterate, float]:
    """A point on the way from ``before``, and its ‖F‖."""
    x = problem.constraints.snap(problem.ranks, x, before, problem.tuning.krylov.tightest)
    return problem.checked(problem.as_newton_sees(x))
