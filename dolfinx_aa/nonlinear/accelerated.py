"""u ← u - P⁻¹F(u) under Anderson acceleration, with one P, until it converges or P must go."""

from typing import NamedTuple

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.progress import Progress, length
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.nonlinear.stopping import Signal, StoppingTest
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason
from dolfinx_aa.selection import rules
from dolfinx_aa.selection.selector import Observation


class Ending(NamedTuple):
    """How a run ended.

    Attributes:
        signal: Why.
        point: Its last iterate if that is accurate, and else its best.
        norm: ‖F‖ there.
        step: The norm of the plain step there, if that is only rounding error; else zero.
        floors: The rounding error in each field of a step.
        reason: The test of the script's that it met, if any.
    """

    signal: Signal
    point: Iterate
    norm: float
    step: float
    floors: np.ndarray
    reason: Reason | None

    @property
    def noise(self) -> float:
        """The rounding error in ‖F‖, if the run has reached it; else zero."""
        return self.norm if self.step else 0.0


class Run:
    """One run with the selector's present P.

    Args:
        solve: The solve.
        accuracy: The error allowed in a field, over its change.
        count: Newton's iterations so far.
        accepted: The test of the script's that has already been met, if any.
        damping: Factor on the plain steps.
    """

    def __init__(
        self, solve: Solve, accuracy: float, count: int, accepted: Reason | None, damping: float
    ) -> None:
        memory = solve.memory
        assert memory.selector.current is not None
        self._solve, self._problem, self._request = solve, solve.problem, solve.request
        self._selector, self._rounding = memory.selector, memory.rounding
        self._preconditioner = memory.selector.current
        self._damping = damping
        self._progress = Progress(
            solve.problem.layout,
            solve.start.x,
            solve.history.residual_norms[0],
            memory.selector.amplification,
            memory.selector.compliance,
            memory.norm,
        )
        self._test = StoppingTest(solve, self._progress, accuracy, count, accepted)
        self._rtol, self._linear_iterations = 0.0, 0

    def iterate(self, point: Iterate, norm: float) -> Ending:
        """Run from a point with this ‖F‖."""
        problem, progress, history = self._problem, self._progress, self._solve.history
        anderson, update = self._solve.memory.window.accelerator(), self._request.update
        anderson.restart()
        self._test.start(norm)
        is_new = False
        try:
            while True:
                if is_new and not self._preconditioner.is_diagonal:  # may save the last solve
                    progress.extrapolate(point)
                    history.add(point, length(progress.residual))
                    if signal := self._test.judge(point, None):
                        break
                step = self._step(point)
                leftover = self._preconditioner.leftover(problem, self._rtol)
                products = progress.measure(point, step, leftover, anderson, self._rounding.steps)
                if is_new and self._preconditioner.is_diagonal:
                    history.add(point, length(progress.residual))
                if signal := self._test.judge(point, step) or self._review():
                    break
                history.require_room(point)
                history.name(self._preconditioner.name)
                x = point.x + (step if self._damping == 1 else self._damping * step)
                if products is None:
                    anderson.restart()
                else:
                    x = anderson.advance(x, products)
                self._test.leave(point)
                point, is_new = problem.evaluate(update(point.x, x) if update else x), True
        except Breakdown:
            signal = Signal.BREAKDOWN
        return self._ending(signal, point, norm)

    def _step(self, point: Iterate) -> np.ndarray:
        """-P⁻¹F, with P the identity in Dirichlet rows."""
        problem, before = self._problem, self._problem.tally.linear_iterations
        self._rtol = self._selector.linear_tolerance(self._test.reduction)
        with problem.timing_operator():
            step = self._preconditioner.apply(problem, point.residual, self._rtol)
        self._linear_iterations = problem.tally.linear_iterations - before
        step[problem.constrained] = -point.residual[problem.constrained]
        return step

    def _review(self) -> Signal | None:
        """Whether to go on with this P."""
        progress, is_explicit = self._progress, not self._preconditioner.is_jacobian
        norms = self._solve.history.residual_norms
        if not self._selector.has_jacobian:
            has_blown_up = progress.merits[-1] > tuning.PINNED_BLOW_UP * progress.merits[0]
            return Signal.DIVERGED if has_blown_up else None
        if not progress.iterations:
            return None
        patience = tuning.EXPLICIT_PATIENCE if is_explicit else tuning.PATIENCE
        is_too_long = is_explicit and self._solve.history.share_used >= 0.5
        if is_too_long or rules.has_diverged(progress.merits, patience):
            return Signal.DIVERGED
        seen = Observation(
            progress.iterations,
            progress.contraction(
                tuning.EXPLICIT_RATE_WINDOW if is_explicit else tuning.RATE_WINDOW
            ),
            norms[-1] / norms[-2] if norms[-2] else 0.0,
            self._linear_iterations,
            self._rtol,
            self._test.reduction,
        )
        return Signal.STALE if self._selector.is_stale(seen) else None

    def _ending(self, signal: Signal, point: Iterate, norm: float) -> Ending:
        progress = self._progress
        floors = self._test.floors()
        if signal is Signal.BREAKDOWN:
            self._selector.bar(self._preconditioner)
        has_converged = signal in (Signal.ACCURATE, Signal.ROUNDING)
        self._selector.end_run(
            progress.amplification, progress.compliance, has_failed=not has_converged
        )
        if not has_converged:
            return Ending(signal, *(progress.best or (point, norm)), 0.0, floors, None)
        step = length(progress.step) if (progress.step <= floors).all() else 0.0
        return Ending(signal, point, length(progress.residual), step, floors, self._test.reason)
