"""What chooses the operator, and the choice that a user pins."""

from abc import ABC, abstractmethod

from dolfinx_aa.nonlinear.progress import Progress
from dolfinx_aa.preconditioners import Operator
from dolfinx_aa.problem.system import Iterate
from dolfinx_aa.result import Reason

_RETREATS = 3
_BLOW_UP = 1e25


class Policy(ABC):
    """Supplies operators for one solve after another.

    Attributes:
        has_last_resort: Whether Newton follows when no operator is left.
        damping: Factor on the plain steps of the present run.
    """

    has_last_resort = False
    damping = 1.0

    @abstractmethod
    def first(self, point: Iterate, max_it: int) -> Operator | None:
        """The prepared operator to start with, or None to go straight to Newton."""

    @abstractmethod
    def review(self, progress: Progress, reduction: float) -> Reason | None:
        """Why the present run should end, if it should.

        Args:
            progress: The run so far.
            reduction: The factor still to be gained.
        """

    @abstractmethod
    def next(self, point: Iterate, reason: Reason) -> Operator | None:
        """The prepared operator to go on with from the best iterate, or None to give up."""

    def finish(self, used_last_resort: bool, converged: bool) -> None:  # noqa: B027
        """Learn how the solve ended."""

    @abstractmethod
    def destroy(self) -> None:
        """Free PETSc objects."""


class Pinned(Policy):
    """One operator and no other. A run that blows up is retried with shorter steps, if allowed."""

    def __init__(self, operator: Operator, may_retreat: bool) -> None:
        self._operator, self._may_retreat = operator, may_retreat
        self._retreats = 0

    def first(self, point: Iterate, max_it: int) -> Operator:
        self.damping, self._retreats = 1.0, _RETREATS if self._may_retreat else 0
        self._operator.prepare(point)
        self._operator.amplification = 1.0
        return self._operator

    def review(self, progress: Progress, reduction: float) -> Reason | None:
        return Reason.DIVERGED if progress.merits[-1] > _BLOW_UP * progress.merits[0] else None

    def next(self, point: Iterate, reason: Reason) -> Operator | None:
        if self._retreats == 0 or reason not in (Reason.DIVERGED, Reason.NOT_FINITE):
            return None
        self._retreats -= 1
        self.damping *= 0.1
        return self._operator

    def destroy(self) -> None:
        self._operator.destroy()
