"""What the methods of ``rescue=True`` have in common: their budget, and how they end."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np

from dolfinx_aa.explanation import METHODS
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.rescue.path import Path, Point, Spent
from dolfinx_aa.nonlinear.state import NewtonIterate, State
from dolfinx_aa.nonlinear.strategies.base import Outcome, Strategy
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event, Phase

Progress = Iterator[tuple[Point, bool]]
"""Each point that a method accepts, and whether it may be near enough to a root for Newton."""


class Rescue(Strategy):
    """Follows a path from the incoming u. If that leads to no root, Newton's failure stands.

    A success reports ``max_it`` iterations, so that a script which adapts its step shortens it.
    """

    phase: Phase

    @abstractmethod
    def budget(self) -> int:
        """The Jacobians that it may factor."""

    @abstractmethod
    def follow(self, path: Path) -> Progress:
        """The method. It returns when it can go no further."""

    def enter(self, state: State) -> Outcome:
        has_fallen = state.norm < self.tuning.run_off.drop * state.first_norm
        if state.reason is Reason.STAGNATED and has_fallen:
            return state, Event.BEYOND_RESCUE
        return state, None

    def step(self, state: State) -> Outcome:
        path = Path(self.context, state.start, self.budget())
        with closing(path), suppress(Spent, Breakdown):
            for point, is_near in self.follow(path):
                self._log(point)
                if is_near and (ending := self._finish(state, path, point)):
                    return ending
        return state, Event.GAVE_UP

    def _is_near(self, contraction: float, shift: float = 0.0, rate: float = 1.0) -> bool:
        """Whether a full step has contracted well, and by the Jacobian and not by its shift."""
        return contraction < self.tuning.rescue.near and shift < abs(rate) / 10

    def _finish(self, state: State, path: Path, point: Point) -> Outcome | None:
        """Newton's steps to the script's test. None if they stop contracting before that."""
        tuning, eps, stalls = self.tuning.rescue, self.problem.layout.eps, 0
        with suppress(Breakdown):
            step, is_fresh = path.fresh_step(point), True
            while stalls <= self.tuning.newton.patience:
                size = path.size(step.x, path.weights(point, step))
                _, trial, contraction = path.tried(point, step)
                has_stalled = size < eps or not contraction < tuning.reuse
                if has_stalled and not (is_fresh or size < eps):
                    step, is_fresh = path.fresh_step(point), True
                    continue
                if has_stalled and not (size < tuning.close and contraction < math.inf):
                    return None
                self._log(trial)
                is_rounding = has_stalled and size < eps**0.5
                is_accurate = is_rounding or size * contraction < tuning.accuracy
                answer = self._judge(state, trial, step.x) if is_accurate else None
                # Steps are small near a kink too, so a test on them must wait for rounding error.
                if answer and (is_rounding or answer.reason is not Reason.CONVERGED_INCREMENT):
                    return answer, Event.FINISHED
                stalls += has_stalled
                point, step, is_fresh = trial, path.newton_step(trial), False
            if size < tuning.noise:
                return state._replace(reason=Reason.STAGNATED), Event.BEYOND_RESCUE
        return None

    def _judge(self, state: State, point: Point, step: np.ndarray) -> State | None:
        """The solve's last state, if the script's test passes this point."""
        problem, request, ranks = self.problem, self.request, self.problem.ranks
        answer, norm = problem.checked(problem.as_newton_sees(point.x))
        first_step = state.first_step_to(ranks, point.x)
        sizes = ranks.norm(step), ranks.norm(point.x)
        norms = Norms(request.max_it, norm, *sizes, state.first_norm, first_step)
        newton = NewtonIterate(answer, norms, norm, (step,), is_exact=True)
        reason = request.verdict(newton.status)
        if not (reason and reason.converged and norm < self.tuning.run_off.drop * state.first_norm):
            return None
        return state._replace(
            point=answer,
            norm=norm,
            newton=newton,
            reason=reason,
            iterations=request.max_it,
            newton_fails=True,
        )

    def _log(self, point: Point) -> None:
        if self.history.share_used >= 1:
            raise Spent
        self.history.name(METHODS[self.phase])
        self.history.add(Iterate(point.x, point.residual), self.problem.ranks.norm(point.residual))
