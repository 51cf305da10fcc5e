"""What recent solves say of the next: a step is usually about as nonlinear as the one before."""

from dolfinx_aa.policy.rules import Backoff
from dolfinx_aa.tuning import Tuning


class Trend:
    """The nonlinearity of the last solve.

    Attributes:
        count: Newton's in it.
        contraction: That of Newton's first step.
        is_linear: Whether that step left next to nothing.
        is_delayed: Whether that step was fast and the second slow. That is so where a boundary is
            moved: the first step spreads the load, and yield or contact come after.
    """

    def __init__(self, tuning: Tuning) -> None:
        self.count = tuning.newton.usual_steps
        self.is_linear = False
        self.is_delayed = False
        self._tuning = tuning
        self.contraction = 0.0
        self._no_wait = Backoff(1, tuning.selection.first_wait // 2)  # a start is cheap to try
        self._backoff = self._no_wait

    @property
    def is_mild(self) -> bool:
        """Whether to start from a prediction with the kept P, and not with Newton's step."""
        has_failed = self._backoff is not self._no_wait
        if self._backoff.remaining or (has_failed and self.is_delayed):
            return False
        return self.contraction < self._tuning.root.limit

    @property
    def is_strongly_nonlinear(self) -> bool:
        """Whether Newton's first step gained less than a digit."""
        return self.contraction > self._tuning.newton.fast

    def learn(self, contractions: tuple[float, ...], count: int, has_served: bool | None) -> None:
        """Take a solve.

        Args:
            contractions: Those of Newton's first two steps, as far as they mean anything.
            count: Newton's.
            has_served: Whether an accelerated start did; None if there was none.
        """
        tuning, fast = self._tuning, self._tuning.newton.fast
        self.count = max(count, 1)
        self.is_delayed = (
            len(contractions) > 1
            and tuning.accuracy.usual < contractions[0] < fast < contractions[1]
        )
        if contractions:
            self.contraction = contractions[0]
            self.is_linear = contractions[0] <= tuning.root.linear
        else:
            self.contraction = min(self.contraction, fast)
        if has_served is not None:
            self._backoff = self._no_wait if has_served else self._backoff.failed()
        self._backoff = self._backoff.later()
