"""The sub-iterations of one solve, in every phase, under the user's monitor and limit."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.request import Status
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.result import Reason


class Stopped(Exception):
    """The solve ends at once, by the user's monitor or at ``max_sub_it``. The driver catches it."""

    def __init__(self, reason: Reason, point: Iterate) -> None:
        super().__init__(reason.value)
        self.reason = reason
        self.point = point


class History:
    """A log that only grows.

    Attributes:
        residual_norms: ‖F‖ of the incoming u, then after each sub-iteration.
        operators: The names of those that have run.
        last_finite: The last values whose residual was finite.
    """

    def __init__(
        self, monitor: Callable[[Status], Reason | None] | None, limit: int, incoming: np.ndarray
    ) -> None:
        self.residual_norms: list[float] = []
        self.operators: list[str] = []
        self.last_finite = incoming
        self._monitor = monitor
        self._limit = limit

    @property
    def sub_iterations(self) -> int:
        """Updates of u so far."""
        return max(len(self.residual_norms) - 1, 0)

    @property
    def share_used(self) -> float:
        """The share of ``max_sub_it`` that has been spent."""
        return self.sub_iterations / self._limit

    def name(self, operator: str) -> None:
        """Note what makes the next iterates."""
        if operator not in self.operators[-1:]:
            self.operators.append(operator)

    def require_room(self, point: Iterate) -> None:
        """End the solve unless one more sub-iteration is allowed."""
        if len(self.residual_norms) > self._limit:
            raise Stopped(Reason.SUB_ITERATION_LIMIT, point)

    def add(self, point: Iterate, norm: float) -> None:
        """Note a new iterate and its residual's norm, and tell the monitor."""
        self.residual_norms.append(norm)
        if not math.isfinite(norm):
            return
        previous = self.last_finite
        self.last_finite = point.newton_x
        if self._monitor is not None:
            iteration = len(self.residual_norms) - 1
            norms = Norms(iteration, norm, 0.0, 0.0, self.residual_norms[0], 0.0)
            step = point.newton_x - previous if iteration else None
            if reason := self._monitor(Status(norms, point.newton_x, point.newton_residual, step)):
                raise Stopped(reason, point)

    def add_unwatched(self, norms: list[float], operators: list[str], last: np.ndarray) -> None:
        """Note several iterates at once, which end at ``last``."""
        self.residual_norms += norms
        self.operators += operators
        self.last_finite = last
