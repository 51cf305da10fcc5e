"""u ← u - P⁻¹F(u) under Anderson acceleration, with one P, until it converges or P must go."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear import stopping
from dolfinx_aa.nonlinear.progress import Progress, length
from dolfinx_aa.nonlinear.request import Norms, Status
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason
from dolfinx_aa.selection import rules
from dolfinx_aa.selection.selector import Observation


class Signal(Enum):
    """Why a run ended. The loop decides what that means for the solve."""

    ACCURATE = auto()  # the script's test and ours are met
    ROUNDING = auto()  # no step can improve the iterate, whatever the script's test says
    STALE = auto()  # another P would be quicker
    MISLED = auto()  # P calls the iterate accurate, and F does not
    REJECTED = auto()  # by the user's test
    DIVERGED = auto()
    NOT_FINITE = auto()
    BREAKDOWN = auto()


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
        self._accuracy, self._count, self._damping = accuracy, count, damping
        self._accepted = self._reason = accepted
        self._progress = Progress(
            solve.problem.layout,
            solve.start.x,
            solve.history.residual_norms[0],
            memory.selector.amplification,
            memory.selector.compliance,
            memory.norm,
        )
        self._reduction, self._rtol, self._linear_iterations = accuracy, 0.0, 0
        self._rounding_measured: int | None = None
        self._is_direct = self._preconditioner.is_jacobian and not self._inexactness()
        self._first_step = 0.0
        self._earlier: list[tuple[np.ndarray, np.ndarray]] = []  # F and the step's size by field

    def iterate(self, point: Iterate, norm: float) -> Ending:
        """Run from a point with this ‖F‖."""
        problem, progress, history = self._problem, self._progress, self._solve.history
        anderson, update = self._solve.memory.anderson, self._request.update
        anderson.restart()
        self._reduction = min(self._accuracy * history.residual_norms[0] / (norm or 1.0), 1.0)
        is_new = False
        try:
            while True:
                if is_new and not self._preconditioner.is_diagonal:  # may save the last solve
                    progress.extrapolate(point)
                    history.add(point, length(progress.residual))
                    if signal := self._judge(point, None):
                        break
                step = self._step(point)
                products = progress.measure(
                    point, step, self._inexactness(), anderson, self._rounding.steps
                )
                if is_new and self._preconditioner.is_diagonal:
                    history.add(point, length(progress.residual))
                if signal := self._judge(point, step) or self._review():
                    break
                history.require_room(point)
                history.name(self._preconditioner.name)
                x = point.x + (step if self._damping == 1 else self._damping * step)
                if products is None:
                    anderson.restart()
                else:
                    x = anderson.advance(x, products)
                self._earlier.insert(0, (point.residual, progress.step))
                del self._earlier[tuning.RATE_WINDOW :]
                point, is_new = problem.evaluate(update(point.x, x) if update else x), True
        except Breakdown:
            signal = Signal.BREAKDOWN
        return self._ending(signal, point, norm)

    def _step(self, point: Iterate) -> np.ndarray:
        """-P⁻¹F, with P the identity in Dirichlet rows."""
        problem, before = self._problem, self._problem.tally.linear_iterations
        self._rtol = self._selector.linear_tolerance(self._reduction)
        with problem.timing_operator():
            step = self._preconditioner.apply(problem, point.residual, self._rtol)
        self._linear_iterations = problem.tally.linear_iterations - before
        step[problem.constrained] = -point.residual[problem.constrained]
        return step

    def _inexactness(self) -> float:
        """The share of F that the last solve with P left over."""
        callbacks = self._problem.callbacks
        if self._preconditioner.is_iterative:
            return max(self._rtol, self._preconditioner.error)
        is_users = self._preconditioner.is_jacobian and not callbacks.is_direct
        return max(self._rtol, callbacks.ksp.getTolerances()[0]) if is_users else 0.0

    def _judge(self, point: Iterate, step: np.ndarray | None) -> Signal | None:
        """Whether the run has converged, as far as it can."""
        progress, norm = self._progress, length(self._progress.residual)
        if not math.isfinite(norm) or progress.merits[-1] == math.inf:
            return Signal.NOT_FINITE
        if point.origin is not None:
            return None
        script, reason = stopping.script_reduction(
            self._request, progress, self._solve.history.residual_norms[0]
        )
        if norm == 0 or (self._solve.stops_plainly and self._meets_plain_test(script, reason)):
            self._reason = reason
            return Signal.ACCURATE
        if step is not None:
            self._measure_rounding_if_needed(point)
        floors = self._floors()
        fields = stopping.field_reduction(progress, self._accuracy, floors)
        script = math.inf if self._accepted else script
        self._reduction = min(fields, script)
        at_rounding = bool((progress.step <= floors).all())
        if fields < 1 or not (self._earlier or point.x is self._solve.history.last_finite):
            return None

        if self._request.test is not None and not self._accepted:
            verdict = self._ask_user(point, step) if step is not None else None
            if verdict and not verdict.converged:
                return Signal.REJECTED
            self._reason = verdict
        else:
            self._reason = self._accepted or (reason if script > 1 else None)
        if self._solve.stops_plainly:
            self._reason = None
        if not (self._reason or at_rounding):
            return None
        allowed = np.maximum(self._accuracy * progress.moved, floors)
        earlier = [F for F, step in self._earlier if (step <= tuning.NEARBY * allowed).all()]
        has_fallen = norm < self._request.residual_tolerance(self._solve.history.residual_norms[0])
        start = self._solve.start if has_fallen else None
        if not stopping.is_confirmed(self._problem, point, earlier, allowed, start):
            return Signal.MISLED if self._selector.has_jacobian else None
        return Signal.ACCURATE if self._reason else Signal.ROUNDING

    def _floors(self) -> np.ndarray:
        """The steps that are only rounding error. After a direct solve, F can show that too."""
        floors = self._rounding.floors(self._progress.size)
        return np.fmax(floors, self._progress.step) if self._residual_is_noise() else floors

    def _residual_is_noise(self) -> bool:
        progress = self._progress
        is_known = self._is_direct and progress.iterations > 0 and np.isfinite(progress.step).all()
        return bool(is_known and (progress.residual <= self._rounding.residuals).all())

    def _meets_plain_test(self, script: float, reason: Reason) -> bool:
        """The published iteration's test, on the residual or on the increment as they are."""
        progress = self._progress
        if reason is Reason.CONVERGED_RESIDUAL and script > 1:
            return True
        if not progress.iterations:
            return False
        self._first_step = self._first_step or progress.taken_in_norm
        # Anderson's own step can vanish far from the root, so the plain step must be small too.
        increment = max(progress.taken_in_norm, length(progress.step) * progress.norm_ratio)
        return increment < self._request.step_tolerance(self._first_step, length(progress.size))

    def _ask_user(self, point: Iterate, step: np.ndarray) -> Reason | None:
        """Put the iterate to the user's test, with its estimated error for the increment."""
        assert self._request.test is not None
        progress, history = self._progress, self._solve.history
        error = length(progress.errors) / tuning.INCREMENT_MARGIN
        norms = Norms(
            max(self._count + 1, self._request.min_it),
            length(progress.residual),
            error,
            length(progress.size),
            history.residual_norms[0],
            length(progress.moved),
        )
        shown = step * (error / (length(progress.step) or 1.0))
        return self._request.test(Status(norms, point.x, point.residual, shown))

    def _measure_rounding_if_needed(self, point: Iterate) -> None:
        """To weigh the fields, to explain a stall, or because a verdict would rest on it."""
        progress, rounding = self._progress, self._rounding
        if self._rounding_measured is None:
            is_noise = (progress.step <= rounding.steps) | self._residual_is_noise()
            is_unfinished = progress.errors > self._accuracy * progress.moved
            is_needed = bool((is_noise & is_unfinished).any()) or self._has_stalled()
        else:
            is_due = progress.iterations >= self._rounding_measured + tuning.ROUNDING_INTERVAL
            is_needed = is_due and self._has_stalled()
        if is_needed or (len(progress.size) > 1 and rounding.is_outdated(progress.size)):
            rounding.measure(
                self._problem, self._preconditioner, point, progress.size, self._is_direct
            )
            self._rounding_measured = progress.iterations

    def _has_stalled(self) -> bool:
        """Whether the steps have stopped shrinking, at a level where rounding could explain it."""
        progress, suspect = self._progress, self._problem.layout.eps**tuning.ROUNDING_SUSPECT
        slow = tuning.WANDERING if self._preconditioner.is_diagonal else tuning.STALLED
        return (
            progress.iterations > 0
            and progress.contraction(2) > slow
            and (
                length(progress.step) <= suspect * length(progress.size)
                or length(progress.residual) <= suspect * self._solve.history.residual_norms[0]
            )
        )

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
            self._reduction,
        )
        return Signal.STALE if self._selector.is_stale(seen) else None

    def _ending(self, signal: Signal, point: Iterate, norm: float) -> Ending:
        progress = self._progress
        floors = self._floors()
        if signal is Signal.BREAKDOWN:
            self._selector.bar(self._preconditioner)
        has_converged = signal in (Signal.ACCURATE, Signal.ROUNDING)
        self._selector.end_run(
            progress.amplification, progress.compliance, has_failed=not has_converged
        )
        if not has_converged:
            return Ending(signal, *(progress.best or (point, norm)), 0.0, floors, None)
        step = length(progress.step) if (progress.step <= floors).all() else 0.0
        return Ending(signal, point, length(progress.residual), step, floors, self._reason)
