"""Puts off compilation until the solves have taken long enough to repay it.

A library that is not in the cache is refused as `Deferred`, so the solve goes on without it. It is
built in the background where a core is free, and else once the solves have cost several times as
much, one after another. The solver then asks for it again, between two solves and on all ranks
together. What an earlier run has gone without is built at once, since a script that is run twice
will be run again. The clock decides only when to compile: what is in the cache is loaded by
counted work.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

from dolfinx_aa.collective import Collective
from dolfinx_aa.explanation import WAITING
from dolfinx_aa.jit import Deferred, backlog, cache
from dolfinx_aa.machine import free_bytes
from dolfinx_aa.machine import free_cores as _free_cores
from dolfinx_aa.tuning.compilation import Compilation

if TYPE_CHECKING:
    from dolfinx_aa.jit.background import Workers

_active: ContextVar["Schedule | None"] = ContextVar("schedule", default=None)
_at_once: ContextVar[bool] = ContextVar("compiling at once", default=False)
_MOST_COMPILERS = 3  # at once, which builds a usual solver's libraries in one round
_COMPILER_BYTES = 400e6  # a worker with its compiler, on a large kernel

Job = Callable[[], object]


class _Process:
    """What all solvers share, since a script may build a new one at every step."""

    seconds = 0.0  # spent in solves that lacked a library
    waited = 0.0  # for the compiler in them, which is not part of that
    workers: "Workers | None" = None
    submitted: set[str] = set()
    released: set[str] = set()


class Schedule:
    """The libraries that one solver is waiting for.

    Args:
        ranks: The solver's.
        tuning: The thresholds.
        is_immediate: Whether to wait for the compiler.
        problem: Text by which a later run can know the same problem, if there is any.

    Attributes:
        refusals: How many times one has been put off.
        may_load: Whether the solver has enough work even to load what is in the cache.
    """

    def __init__(
        self, ranks: Collective, tuning: Compilation, is_immediate: bool, problem: str = ""
    ) -> None:
        self._ranks = ranks
        self._tuning = tuning
        self._is_immediate = is_immediate or _at_once.get()
        self.may_load = self._is_immediate
        self.refusals = 0
        self._problem = problem
        self._compilers: int | None = None  # that may run in the background
        self._pending: dict[str, Job | None] = {}
        self._records: dict[str, Path | None] = {}  # in the backlog
        self._is_due = False
        self._step_seconds = 0.0  # counted, as are the next two
        self._expected_seconds = 0.0
        self._spent_seconds = 0.0
        self._waited = 0.0  # by the clock, as is the next
        self._since_loaded = 0.0
        self._loaded = 0

    @property
    def is_waiting(self) -> bool:
        """Whether some compiled code is still to come."""
        return not self.may_load or bool(self._pending) or self._is_due

    def expect(self, step_seconds: float, steps: int, is_set_up: bool) -> None:
        """Take what is known at the start, the same on all ranks.

        Args:
            step_seconds: What one of Newton's steps should take without compiled code.
            steps: How many of them a solve should take.
            is_set_up: Whether an earlier solver has loaded and checked the kernels.
        """
        tuning = self._tuning
        self._step_seconds = step_seconds + tuning.step_overhead
        self._expected_seconds = steps * step_seconds
        # A first solve takes several times as long as a later one.
        self.may_load |= is_set_up or steps * self._expected_seconds > tuning.load_after
        all_libraries = tuning.foreground_after * tuning.usual_libraries
        self._is_immediate |= self._expected_seconds > all_libraries

    def __enter__(self) -> None:
        """Let `admit` put off what is missing in this block."""
        self._token = _active.set(self)

    def __exit__(self, *_: object) -> None:
        _active.reset(self._token)

    def book(self, seconds: float, steps: int) -> None:
        """Take the time of a solve, and Newton's count in it. Collective."""
        seconds -= self._waited
        self._waited = 0.0
        self._since_loaded += seconds
        if not self.may_load:
            self._spent_seconds += max(steps, 1) * self._step_seconds
            self.may_load = self._is_due = self._spent_seconds > self._tuning.load_after
        elif self._pending:
            _Process.seconds += seconds
            if self._ranks.rank == 0:
                backlog.add(map(self._records.get, (self._problem, *self._pending)), seconds)
            self._submit()
            self._release_if_due()

    def book_wait(self, seconds: float) -> None:
        """Take the time for which the running solve has waited for the compiler."""
        self._waited += seconds
        _Process.waited += seconds

    def is_due(self) -> bool:
        """Whether to ask for the missing libraries again. Collective."""
        if self._pending:
            self._release_if_due()
        is_due = self._is_due
        self._is_due = False
        return is_due

    def _release_if_due(self) -> None:
        if self._pending.keys() <= _Process.released:
            count = len(self._pending)
        elif _Process.workers is not None:
            count = len(self._pending) if _Process.workers.is_idle() else 0
        else:
            count = _libraries_worth_building(self._tuning)
        count = int(self._ranks.max(count if self._ranks.rank == 0 else 0))  # the first decides
        if not count:
            self._is_due |= self._ranks.any(self._has_some_worth_loading())
            return
        # Those that are still needed after these will be asked for again.
        _Process.released.update(list(self._pending)[:count])
        self._pending = {}
        self._is_due = True
        if _Process.workers is not None and _Process.workers.is_idle():
            _Process.workers.stop()
            _Process.workers = None
            _Process.submitted = set()

    def _has_some_worth_loading(self) -> bool:
        """The first libraries should not wait for the last."""
        finished = _Process.workers.finished if _Process.workers else self._loaded
        if finished == self._loaded or self._since_loaded < self._tuning.load_interval:
            return False
        self._loaded = finished
        self._since_loaded = 0.0
        return True

    def admit(self, name: str, is_missing: bool, build: Job | None) -> None:
        """Raise `Deferred` on all ranks unless this library may be built now.

        Args:
            name: Its name in the cache.
            is_missing: Whether this rank lacks it.
            build: Puts it in the cache, for another process to run. None if that cannot be done.
        """
        ranks = self._ranks
        if self._is_immediate or not ranks.any(is_missing and name not in _Process.released):
            return
        if ranks.any(ranks.rank == 0 and self._is_overdue(name)):
            return
        if self._compilers is None:
            room = free_bytes() / _COMPILER_BYTES
            self._compilers = int(min(_free_cores(ranks), room, _MOST_COMPILERS))
        self._pending[name] = build
        self.refusals += 1
        self._submit()
        raise Deferred(f"it is {WAITING}")

    def _is_overdue(self, name: str) -> bool:
        """The problem counts too, since some libraries are asked for only once others are there."""
        self._records[name] = backlog.record_of(name)
        if self._problem:
            self._records[self._problem] = backlog.record_of(cache.name_of(self._problem))
        records = map(self._records.get, (self._problem, name))
        return max(map(backlog.earlier_seconds, records)) > self._tuning.rerun_after

    def _submit(self) -> None:
        is_worth_it = _Process.seconds + self._expected_seconds > self._tuning.background_after
        if not (is_worth_it and self._compilers and self._ranks.rank == 0):
            return
        from dolfinx_aa.jit.background import Workers

        with suppress(OSError):
            for name, build in self._pending.items():
                if build is not None and name not in _Process.submitted:
                    _Process.workers = _Process.workers or Workers(self._compilers)
                    _Process.workers.submit(build)
                    _Process.submitted.add(name)


@contextmanager
def compiling_at_once() -> Iterator[None]:
    """Make a solver whose first solve is in this block wait for the compiler. Collective."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


def active() -> Schedule | None:
    """The schedule of the solve that is running, if there is one."""
    return _active.get()


def _libraries_worth_building(tuning: Compilation) -> int:
    """How many more may be built in the foreground. One that was quick leaves room for the next."""
    builds = _Process.seconds / tuning.foreground_after - _Process.waited / tuning.usual_build
    return max(int(builds), 0)
