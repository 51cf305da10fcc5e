"""What a solve has done so far."""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_aa.nonlinear.request import Norms, Status
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason


class Stopped(Exception):
    """The solve ends at once, by the user's monitor or at ``max_sub_it``."""

    def __init__(self, reason: Reason, point: Iterate) -> None:
        super().__init__(reason.value)
        self.reason, self.point = reason, point


class History:
    """The sub-iterations of one solve, in every mode. It tells the user's monitor of each.

    Attributes:
        residual_norms: ‖F‖ of the incoming u, then after each sub-iteration.
        operators: The names of those that have run.
        last_finite: The last values whose residual was finite.
        rationale: Why the solve took the way that it did.
    """

    def __init__(
        self, monitor: Callable[[Status], Reason | None] | None, limit: int, incoming: np.ndarray
    ) -> None:
        self._monitor, self._limit = monitor, limit
        self.residual_norms: list[float] = []
        self.operators: list[str] = []
        self.last_finite, self.rationale = incoming, ""

    @property
    def share_used(self) -> float:
        """The share of ``max_sub_it`` that has been spent."""
        return (len(self.residual_norms) - 1) / self._limit

    def name(self, operator: str) -> None:
        """Note what makes the next iterates."""
        if operator not in self.operators[-1:]:
            self.operators.append(operator)

    def recount(self, residual_norms: list[float], operators: list[str]) -> None:
        """Note a whole solve at once, without telling the monitor."""
        self.residual_norms, self.operators = residual_norms, operators

    def justify(self, rationale: str) -> None:
        """Note why the solve goes on as it does."""
        self.rationale = rationale

    def require_room(self, point: Iterate) -> None:
        """End the solve unless one more sub-iteration is allowed."""
        if self.share_used >= 1:
            raise Stopped(Reason.SUB_ITERATION_LIMIT, point)

    def add(self, point: Iterate, norm: float) -> None:
        """Note a new iterate and its residual's norm."""
        self.residual_norms.append(norm)
        if not math.isfinite(norm):
            return
        previous, self.last_finite = self.last_finite, point.newton_x
        if self._monitor is not None:
            iteration = len(self.residual_norms) - 1
            norms = Norms(iteration, norm, 0.0, 0.0, self.residual_norms[0], 0.0)
            step = point.newton_x - previous if iteration else None
            if reason := self._monitor(Status(norms, point.newton_x, point.newton_residual, step)):
                raise Stopped(reason, point)
