"""Keeps a choice that has failed from being tried at every solve."""


class Backoff:
    """Bars a choice for a number of solves that doubles each time it disappoints."""

    def __init__(self, first: int, longest: int) -> None:
        self.remaining, self._next, self._first, self._longest = 0, first, first, longest

    def strike(self) -> None:
        """It disappointed."""
        self.remaining, self._next = self._next, min(2 * self._next, self._longest)

    def tick(self) -> None:
        """A solve has ended."""
        self.remaining = max(self.remaining - 1, 0)

    def forgive(self) -> None:
        """It served."""
        self._next = self._first
