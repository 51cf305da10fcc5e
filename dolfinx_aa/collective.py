"""Reductions and agreement between ranks, so that no rank takes a decision alone."""

import platform
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_NOTHING = nullcontext()


class Collective:
    """Collective operations on an mpi4py communicator, or on one process if it is None.

    Attributes:
        reductions: Global reductions made so far.
        seconds: Time spent in them.
    """

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.size: int = 1 if comm is None else comm.size
        self.rank: int = 0 if comm is None else comm.rank
        self.reductions = 0
        self.seconds = 0.0
        self._interrupted = False

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum a flat array over ranks. A deferred Ctrl-C is raised here, on all of them."""
        self.reductions += 1
        if self.size == 1:
            return values
        start = perf_counter()
        local = np.append(values, float(self._interrupted))
        total = np.empty_like(local)
        self.comm.Allreduce(local, total)
        self.seconds += perf_counter() - start
        if total[-1]:
            self._interrupted = False
            raise KeyboardInterrupt
        return total[:-1]

    def total(self, value: float) -> float:
        """Sum one real number over ranks."""
        if self.size == 1:
            self.reductions += 1
            return float(value)
        return float(self.sum(np.array([value], float))[0])

    def dot(self, left: np.ndarray, right: np.ndarray) -> complex:
        """Inner product of distributed vectors, conjugating the first."""
        return self.sum(np.array([np.vdot(left, right)]))[0].item()

    def norm(self, vector: np.ndarray) -> float:
        """Euclidean norm of a distributed vector."""
        square = vector.dot(vector) if vector.dtype.kind == "f" else np.vdot(vector, vector).real
        return self.total(square) ** 0.5

    def any(self, flag: object) -> bool:
        """Whether ``flag`` is true on some rank."""
        if self.size == 1:
            self.reductions += 1
            return bool(flag)
        return self.total(bool(flag)) > 0

    def max(self, value: float) -> float:
        """Largest value over ranks; NaN if any is NaN."""
        if self.size == 1:
            return self.total(value)
        values = np.zeros(self.size)
        values[self.rank] = value
        return float(self.sum(values).max())

    def in_place(self, values: np.ndarray, largest: bool = False) -> None:
        """Replace values by their sums over ranks, or their largest. No Ctrl-C is raised here."""
        if self.size > 1:
            from mpi4py import MPI

            start = perf_counter()
            self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX if largest else MPI.SUM)
            self.seconds += perf_counter() - start
            self.reductions += 1

    def on_this_node(self) -> int:
        """How many of the ranks share this one's machine."""
        name = platform.node()
        return 1 if self.size == 1 else self.comm.allgather(name).count(name)

    def first(self, text: str | None) -> str | None:
        """The text of the lowest rank that has one."""
        if self.size == 1:
            return text
        return next(filter(None, self.comm.allgather(text)), None) if self.any(text) else None

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a user's function; if it raises on some ranks, raise on all."""
        if self.size == 1:
            return function(*arguments)
        try:
            value = function(*arguments)
        except BaseException as error:
            self.first(f"{type(error).__name__} on rank {self.rank}: {error}")
            raise
        if elsewhere := self.first(None):
            raise RuntimeError(f"A callback raised {elsewhere}")
        return value

    def warn(self, message: str, category: type[Warning] = UserWarning, once: bool = False) -> None:
        """Warn, on the first rank alone if ``once``. A filter that raises does so on all ranks."""
        is_silent = once and self.rank > 0
        self.call(lambda: is_silent or warnings.warn(message, category, stacklevel=5))

    def deferring_interrupts(self) -> AbstractContextManager[None]:
        """Hold Ctrl-C until the next reduction: a rank that left alone would hang the others."""
        return _NOTHING if self.size == 1 else self._deferring_interrupts()

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        try:
            yield
            self.any(False)
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
