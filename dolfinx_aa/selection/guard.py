"""Holds the sub-iterations to their promise, by the clock."""

import math

from dolfinx_aa import tuning
from dolfinx_aa.selection.rules import Backoff


class Guard:
    """Keeps to Newton's steps for a while, once solves have cost more than those would have.

    All costs are for one iteration of Newton's count, and must be the same on all ranks.
    """

    def __init__(self) -> None:
        self._backoff = Backoff(*tuning.GUARD_BACKOFF)
        self._newtons: float | None = None
        self._others, self._lost = math.inf, 0.0

    @property
    def is_on(self) -> bool:
        """Whether the next solve is to take Newton's steps alone."""
        return self._backoff.remaining > 0

    def book_newtons(self, cost: float) -> None:
        """Take a solve by Newton's steps alone. If they are no quicker after all, it lets go."""
        self._newtons = min(cost, tuning.METER_RISE * (self._newtons or math.inf))
        self._backoff = self._backoff.later()
        if self._newtons > self._others:
            self._backoff = self._backoff._replace(remaining=0)

    def book_other(self, cost: float, expected: float) -> None:
        """Take any other solve. Newton's cost is as ``expected`` until it has been timed."""
        excess = cost / (self._newtons or expected) - tuning.GUARD_MARGIN
        # One dear solve proves little: it may have built what the next ones will use.
        self._lost = max(self._lost + min(excess, 1.0), -tuning.GUARD_PATIENCE)
        self._others = cost
        if self._lost > tuning.GUARD_PATIENCE:
            self._backoff, self._lost = self._backoff.failed(), 0.0
