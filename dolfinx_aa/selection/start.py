"""The mode in which the next solve starts."""

from dolfinx_aa import tuning
from dolfinx_aa.selection.rules import Backoff


class StartMode:
    """A step is usually about as nonlinear as the one before it.

    Attributes:
        is_linear: Whether the last one showed no curvature at all.
        steps: Newton's count in it.
    """

    def __init__(self) -> None:
        self.is_linear, self._curvature = False, 0.0
        self.steps: float = tuning.USUAL_NEWTON_STEPS
        self._backoff = Backoff(*tuning.NEWTON_BACKOFF)

    @property
    def is_accelerated(self) -> bool:
        """Whether to start from a prediction with the kept P, and not with Newton's step."""
        return self._curvature < tuning.LARGEST_CURVATURE and not self._backoff.remaining

    @property
    def is_strongly_nonlinear(self) -> bool:
        """Whether Newton's first step gained less than a digit."""
        return self._curvature > tuning.FAST_CONTRACTION

    def learn(self, curvature: float | None, count: int, has_served: bool | None) -> None:
        """Take Newton's count, its first contraction if known, and how an accelerated start did."""
        self.steps = max(count, 1)
        if curvature is None:
            self._curvature = min(self._curvature, tuning.FAST_CONTRACTION)
        else:
            self.is_linear, self._curvature = curvature <= tuning.LINEAR_CURVATURE, curvature
        if has_served:
            self._backoff = Backoff(*tuning.NEWTON_BACKOFF)
        else:
            self._backoff = (
                self._backoff if has_served is None else self._backoff.failed()
            ).later()
