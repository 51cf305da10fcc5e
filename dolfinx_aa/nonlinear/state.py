"""Where a solve stands. A strategy replaces the state, and never changes it."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.request import Status
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.result import Reason


class NewtonIterate(NamedTuple):
    """An iterate on the path that the user's Newton takes.

    Attributes:
        point: The iterate.
        norms: Its iteration and norms.
        least: The least ‖F‖ on the path so far.
        steps: The first step and the last two, before any line search.
        contraction: The last step's ‖F‖, over the least before it.
        is_exact: Whether that step was solved for in full precision.
    """

    point: Iterate
    norms: Norms
    least: float
    steps: tuple[np.ndarray, ...] = ()
    contraction: float = math.inf
    is_exact: bool = False

    @property
    def status(self) -> Status:
        """As the user's test sees it."""
        step = self.steps[-1] if self.steps else None
        return Status(self.norms, self.point.newton_x, self.point.newton_residual, step)

    def contraction_to(self, norm: float) -> float:
        """That of a step which leads to this ‖F‖."""
        return norm / self.least if self.least else 0.0

    def next(
        self, ranks: Collective, point: Iterate, norm: float, step: np.ndarray, is_exact: bool
    ) -> "NewtonIterate":
        """The iterate that a step has led to, where ‖F‖ is ``norm``."""
        before, length = self.norms, ranks.norm(step)
        size, first_step = ranks.norm(point.newton_x), before.first_step or length
        norms = Norms(before.iteration + 1, norm, length, size, before.first_residual, first_step)
        steps = (*self.steps[:1], *self.steps[1:][-1:], step)
        least = min(self.least, norm)
        return NewtonIterate(point, norms, least, steps, self.contraction_to(norm), is_exact)


_UNKNOWN = NewtonIterate(Iterate(np.zeros(0), np.zeros(0)), Norms(0, *5 * [math.nan]), math.nan)


class State(NamedTuple):
    """One moment of a solve.

    Attributes:
        start: The incoming u, with the Dirichlet data imposed.
        point: The iterate.
        norm: ‖F‖ there.
        newton: The last iterate on Newton's own path.
        safe: The last of those up to which ‖F‖ had only fallen.
        candidate: A root that may yet prove to be Newton's, and ‖F‖ there.
        contractions: Those of Newton's first two steps, as far as they are known or predicted.
        steps_tried: By Newton, with those that did not end on its path.
        is_smooth: Whether the predictor has left very little of the residual.
        has_front: Whether a front runs into an unstable state.
        iterations: Newton's count.
        reason: The verdict so far. Backtracking may still overturn a failure.
        forecast_norm: ‖F‖ where Newton is predicted to converge, if it has not been followed there.
        newton_fails: Whether the solve has converged where Newton would not have.
    """

    start: Iterate
    point: Iterate
    norm: float
    newton: NewtonIterate
    safe: NewtonIterate
    candidate: tuple[Iterate, float] | None = None
    contractions: tuple[float, ...] = ()
    steps_tried: int = 0
    is_smooth: bool = False
    has_front: bool = False
    iterations: int = 0
    reason: Reason | None = None
    forecast_norm: float | None = None
    newton_fails: bool = False

    @classmethod
    def before(cls, incoming: np.ndarray) -> "State":
        """That of a solve which has not even evaluated F."""
        point = Iterate(incoming, incoming)
        return cls(point, point, math.nan, _UNKNOWN, _UNKNOWN)

    @classmethod
    def at(cls, start: Iterate, norm: float, size: float) -> "State":
        """That of a solve which has taken no step, with its ‖F‖ and ‖u‖."""
        newton = NewtonIterate(start, Norms(0, norm, 0.0, size, norm, 0.0), norm)
        return cls(start, start, norm, newton, newton)

    @property
    def first_norm(self) -> float:
        """‖F‖ of the incoming u."""
        return self.newton.norms.first_residual

    def first_step_to(self, ranks: Collective, x: np.ndarray) -> float:
        """For a test at x once Newton has failed: one relative to a huge step passes anything."""
        return min(ranks.norm(x - self.start.newton_x), self.newton.norms.first_step or math.inf)

    def at_newton(self) -> "State":
        """Back at the last iterate on Newton's path."""
        return self._replace(point=self.newton.point, norm=self.newton.norms.residual)

    def along(self, newton: NewtonIterate) -> "State":
        """One step further on Newton's path."""
        before, norm = self.newton.norms, newton.norms.residual
        has_only_fallen = before is self.safe.norms and norm < before.residual
        contractions = self.contractions
        if before.iteration < 2:
            contractions = (*contractions[: before.iteration], newton.contraction)
        return self._replace(
            point=newton.point,
            norm=norm,
            newton=newton,
            safe=newton if has_only_fallen else self.safe,
            contractions=contractions,
            steps_tried=self.steps_tried + 1,
        )
