"""Elapsed time, and how much of it the process was kept from a processor."""

import math
from time import perf_counter, process_time


class Stopwatch:
    """Adds up laps on one rank.

    Args:
        ranks: How many the job has.

    Attributes:
        seconds: Elapsed time.
        cpu_seconds: Processor time.
    """

    def __init__(self, ranks: int) -> None:
        self.seconds = 0.0
        self.cpu_seconds = 0.0
        self._queued_seconds = 0.0
        # A rank may sleep while it waits for another, which says nothing about the machine.
        self._reads_queue = ranks > 1 and math.isfinite(_seconds_in_run_queue())

    def start(self) -> None:
        """Begin a lap."""
        self._queued_began = _seconds_in_run_queue() if self._reads_queue else 0.0
        self._cpu_began = process_time()
        self._began = perf_counter()

    def stop(self) -> tuple[float, float]:
        """End the lap; return its elapsed time and its processor time."""
        seconds = perf_counter() - self._began
        cpu_seconds = process_time() - self._cpu_began
        if self._reads_queue:
            self._queued_seconds += _seconds_in_run_queue() - self._queued_began
        self.seconds += seconds
        self.cpu_seconds += cpu_seconds
        return seconds, cpu_seconds

    @property
    def waited_seconds(self) -> float:
        """The time without a processor. On several ranks, only that spent queueing for one."""
        idle = max(self.seconds - self.cpu_seconds, 0.0)
        return min(idle, self._queued_seconds) if self._reads_queue else idle


def _seconds_in_run_queue() -> float:
    """How long this process has been ready to run, but not running. NaN except on Linux."""
    try:
        with open("/proc/self/schedstat", "rb", buffering=0) as file:
            return int(file.read(128).split()[1]) * 1e-9
    except OSError:
        return math.nan
