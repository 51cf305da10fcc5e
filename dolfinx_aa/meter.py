"""Prices by the clock, for the parts of a solve whose work cannot be counted: the user's."""

from dolfinx_aa import tuning
from dolfinx_aa.collective import Collective


class Meter:
    """What something takes on the slowest rank, in nanoseconds.

    Attributes:
        cost: None before the first reading.
    """

    def __init__(self) -> None:
        self.cost: float | None = None

    def read(self, ranks: Collective, seconds: float) -> None:
        """Take a reading. Noise only ever adds time, so a rise is believed slowly. Collective."""
        cost = 1e9 * ranks.max(seconds)
        self.cost = cost if self.cost is None else min(cost, tuning.METER_RISE * self.cost)
