"""u ← u - P⁻¹F(u) under Anderson acceleration, with one P."""

from collections.abc import Callable

import numpy as np

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear.checks.error_estimate import length
from dolfinx_aa.nonlinear.checks.stopping import StoppingTest
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.trace import Event


class SubIterations:
    """The iteration that the accelerated and the pinned phase share.

    Args:
        context: The solve's.
        test: Says when to stop. It has P, and the estimate of the error.
        forcing: Gives the tolerance of a solve with P, from the factor still to be gained.
        damping: Factor on the plain steps.

    Attributes:
        rtol: What the last solve with P was asked for.
        linear_iterations: What it took.
    """

    def __init__(
        self,
        context: Context,
        test: StoppingTest,
        forcing: Callable[[float], float] = lambda _: 0.0,
        damping: float = 1.0,
    ) -> None:
        self.test = test
        self.solver = test.solver
        self.estimate = test.estimate
        self.rtol = 0.0
        self.linear_iterations = 0
        self._context = context
        self._forcing = forcing
        self._damping = damping
        self._step: np.ndarray | None = None
        self._products: np.ndarray | None = None
        context.memory.anderson.restart()

    def step(self, state: State) -> tuple[State, Event | None]:
        """Move to the next iterate and judge it. The first call judges the point of ``state``."""
        history, estimate = self._context.history, self.estimate
        point = state.point
        try:
            if self._step is None:
                event = self.test.judge(point, self._measure(point))
            elif self.solver.is_diagonal:  # one reduction then serves the whole iteration
                point = self._advance(point, self._step)
                step = self._measure(point)
                history.add(point, length(estimate.residual))
                event = self.test.judge(point, step)
            else:  # F alone may show convergence, which saves a solve
                point = self._advance(point, self._step)
                estimate.extrapolate(point)
                history.add(point, length(estimate.residual))
                event = self.test.judge(point, None) or self.test.judge(point, self._measure(point))
        except Breakdown:
            return state, Event.BREAKDOWN
        return state._replace(point=point, norm=length(estimate.residual)), event

    def at_best(self, state: State) -> State:
        """The state at the iterate whose step was smallest."""
        point, norm = self.estimate.best or (state.point, state.norm)
        return state._replace(point=point, norm=norm)

    def _measure(self, point: Iterate) -> np.ndarray:
        """Find the plain step from a point, and estimate the error there."""
        problem, memory = self._context.problem, self._context.memory
        before = problem.tally.linear_iterations
        self.rtol = self._forcing(self.test.reduction)
        step = self.solver.step(problem, point.residual, self.rtol)
        self._step = problem.constraints.complete_step(step, point.residual)
        self.linear_iterations = problem.tally.linear_iterations - before
        unsolved = self.solver.linear_residual(problem, self.rtol)
        self._products = self.estimate.measure(
            point, step, unsolved, memory.anderson, memory.rounding.steps
        )
        return step

    def _advance(self, point: Iterate, step: np.ndarray) -> Iterate:
        problem, request, _, memory, history = self._context
        history.require_room(point)
        history.name(self.solver.name)
        x = point.x + (step if self._damping == 1 else self._damping * step)
        if self._products is None:
            memory.anderson.restart()
        else:
            x = memory.anderson.advance(x, self._products)
        self.test.leave(point)
        return problem.evaluate(request.update(point.x, x) if request.update else x)
