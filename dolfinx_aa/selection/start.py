"""The mode in which the next solve starts."""

from dolfinx_aa import tuning
from dolfinx_aa.selection.rules import Backoff


class StartMode:
    """A step is usually about as nonlinear as the one before it.

    Attributes:
        is_linear: Whether the last one showed no curvature at all.
        steps: Newton's count in it.
        is_deceptive: As for `NewtonPath`, in it.
    """

    def __init__(self) -> None:
        self.is_linear, self.is_deceptive, self._curvature = False, False, 0.0
        self.steps: float = tuning.USUAL_NEWTON_STEPS
        self._backoff, self._has_failed = Backoff(*tuning.NEWTON_BACKOFF), False

    @property
    def is_accelerated(self) -> bool:
        """Whether to start from a prediction with the kept P, and not with Newton's step."""
        is_barred = self._backoff.remaining or (self._has_failed and self.is_deceptive)
        return self._curvature < tuning.LARGEST_CURVATURE and not is_barred

    @property
    def is_strongly_nonlinear(self) -> bool:
        """Whether Newton's first step gained less than a digit."""
        return self._curvature > tuning.FAST_CONTRACTION

    def learn(
        self,
        curvature: float | None,
        count: int,
        has_served: bool | None,
        is_deceptive: bool = False,
    ) -> None:
        """Take Newton's count, its first contraction if known, and how an accelerated start did."""
        self.steps, self.is_deceptive = max(count, 1), is_deceptive
        if curvature is None:
            self._curvature = min(self._curvature, tuning.FAST_CONTRACTION)
        else:
            self.is_linear, self._curvature = curvature <= tuning.LINEAR_CURVATURE, curvature
        if has_served is not None:
            self._has_failed = not has_served
            self._backoff = (
                Backoff(*tuning.NEWTON_BACKOFF) if has_served else self._backoff.failed()
            )
        self._backoff = self._backoff.later()
