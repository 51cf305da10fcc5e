"""Wall time with compilation set apart."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter, process_time
from typing import Any

import dolfinx.jit

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.compiler import seconds_waited


class _Ffcx:
    seconds = 0.0


@contextmanager
def timing_ffcx() -> Iterator[None]:
    """Let a `Stopwatch` see FFCx compile. A look into its cache is ordinary work."""
    stock = dolfinx.jit.ffcx_jit

    def ffcx_jit(*arguments: Any, **keywords: Any) -> Any:
        began = perf_counter()
        compiled = stock(*arguments, **keywords)
        if any(compiled[2]):  # the C code, which a cache hit lacks
            _Ffcx.seconds += perf_counter() - began
        return compiled

    dolfinx.jit.ffcx_jit = ffcx_jit
    try:
        yield
    finally:
        dolfinx.jit.ffcx_jit = stock


class Stopwatch:
    """Adds up the ``with`` blocks that it is used for.

    Attributes:
        wall: All their time.
        compiling: The part of it spent on FFCx and on the plug-in's compiler.
        processor: The time for which this process ran in them.
    """

    def __init__(self) -> None:
        self.wall = self.compiling = self.processor = 0.0

    def __enter__(self) -> "Stopwatch":
        self._began = perf_counter(), _Ffcx.seconds + seconds_waited(), process_time()
        return self

    def __exit__(self, *_: object) -> None:
        self.wall += perf_counter() - self._began[0]
        self.compiling += _Ffcx.seconds + seconds_waited() - self._began[1]
        self.processor += process_time() - self._began[2]

    @property
    def seconds(self) -> float:
        """This rank's time without compilation."""
        return self.wall - self.compiling

    def extend_to(self, seconds: float) -> None:
        """Make `seconds` at least this, as if by more work."""
        missing = max(seconds - self.seconds, 0.0)
        self.wall += missing
        self.processor += missing

    def idle(self, ranks: Collective) -> float:
        """The longest that a rank was without a processor, less the wait for compilers."""
        return max(ranks.max(self.wall - self.processor) - ranks.max(self.compiling), 0.0)

    def slowest(self, ranks: Collective) -> tuple[float, float]:
        """The time without compilation, and that of compilation. All wait while one compiles."""
        compiling = ranks.max(self.compiling)
        return max(ranks.max(self.wall) - compiling, 0.0), compiling
