"""Puts off compilation until it has earned its price.

A library that is not in the cache is refused as `Deferred`, so the solve goes on without it. It is
built in the background where a core is free, and else once the solves have cost several times as
much, one after another. The solver then asks for it again, between two solves and on all ranks
together.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

from dolfinx_aa import tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.explanation import WAITING
from dolfinx_aa.jit import Deferred

if TYPE_CHECKING:
    from dolfinx_aa.jit.background import Workers

_active: ContextVar["Schedule | None"] = ContextVar("schedule", default=None)
_at_once: ContextVar[bool] = ContextVar("compiling at once", default=False)


class _Process:
    """What all solvers share, since a script may build a new one at every step."""

    seconds = 0.0  # spent in solves that lacked a library
    waited = 0.0  # for the compiler in them, which is not part of that
    workers: "Workers | None" = None
    submitted: set[str] = set()
    released: set[str] = set()


class Schedule:
    """The libraries that one solver is waiting for. Construction is collective.

    Attributes:
        refusals: How many times one has been put off.
        is_earned: Whether the solver has enough work even to load what is in the cache.
    """

    def __init__(self, ranks: Collective, is_immediate: bool) -> None:
        is_immediate = is_immediate or _at_once.get()
        self._ranks, self._is_immediate = ranks, is_immediate
        self._wishes: dict[str, Callable[[], object]] = {}
        self._in_sight, self.refusals, self._is_due = 0.0, 0, False
        self._free_cores = 0 if is_immediate else min(_free_cores(ranks), tuning.MOST_COMPILERS)
        self.is_earned, self._spent, self._has_solved = is_immediate, 0.0, False
        self._since_taken, self._taken, self._waited = 0.0, 0, 0.0

    @property
    def is_starting(self) -> bool:
        """Whether there are neither kernels nor earlier solves that a cheaper way could use."""
        return not self.is_earned or (bool(self._wishes) and not self._has_solved)

    def expect(self, seconds: float, is_set_up: bool) -> None:
        """Take what is known at the start, the same on all ranks.

        Args:
            seconds: What one solve should take without compiled code.
            is_set_up: Whether an earlier solver has loaded and checked the kernels.
        """
        self._in_sight = seconds
        self.is_earned |= is_set_up or seconds > tuning.SET_UP_IN_SIGHT
        self._is_immediate |= seconds > tuning.COMPILE_PATIENCE * tuning.USUAL_LIBRARIES

    def __enter__(self) -> None:
        """Let `admit` put off what is missing in this block."""
        self._token = _active.set(self)

    def __exit__(self, *_: object) -> None:
        _active.reset(self._token)

    def book(self, seconds: float) -> None:
        """Take the time of a solve. Collective."""
        seconds, self._waited = seconds - self._waited, 0.0
        self._has_solved, self._since_taken = True, self._since_taken + seconds
        if not self.is_earned:
            self._spent += seconds
            self.is_earned = self._is_due = self._ranks.any(self._spent > tuning.SET_UP_PATIENCE)
        elif self._wishes:
            _Process.seconds += seconds
            self._submit()
            self._release_if_due()

    def book_wait(self, seconds: float) -> None:
        """Take the time for which the running solve has waited for the compiler."""
        self._waited += seconds
        _Process.waited += seconds

    def is_due(self) -> bool:
        """Whether to ask for the missing libraries again. Collective."""
        if self._wishes:
            self._release_if_due()
        is_due, self._is_due = self._is_due, False
        return is_due

    def _release_if_due(self) -> None:
        if self._wishes.keys() <= _Process.released:
            count = len(self._wishes)
        elif _Process.workers is not None:
            count = len(self._wishes) if _Process.workers.is_idle() else 0
        else:
            count = _libraries_earned()
        count = int(self._ranks.max(count if self._ranks.rank == 0 else 0))  # the first decides
        if not count:
            self._is_due |= self._ranks.any(self._has_some_worth_taking())
            return
        # Those that are still needed after these will be asked for again.
        _Process.released.update(list(self._wishes)[:count])
        self._wishes, self._is_due = {}, True
        if _Process.workers is not None and _Process.workers.is_idle():
            _Process.workers.stop()
            _Process.workers, _Process.submitted = None, set()

    def _has_some_worth_taking(self) -> bool:
        """The first libraries should not wait for the last."""
        finished = _Process.workers.finished if _Process.workers else self._taken
        if finished == self._taken or self._since_taken < tuning.TAKE_UP_INTERVAL:
            return False
        self._taken, self._since_taken = finished, 0.0
        return True

    def admit(self, name: str, is_missing: bool, build: Callable[[], object]) -> None:
        """Raise `Deferred` on all ranks unless this library may be built now."""
        if not self._is_immediate and self._ranks.any(is_missing and name not in _Process.released):
            self._wishes[name] = build
            self.refusals += 1
            self._submit()
            raise Deferred(f"it is {WAITING}")

    def _submit(self) -> None:
        is_earned = _Process.seconds + self._in_sight > tuning.BACKGROUND_PATIENCE
        if not (is_earned and self._free_cores and self._ranks.rank == 0):
            return
        from dolfinx_aa.jit.background import Workers

        with suppress(OSError):
            for name in [name for name in self._wishes if name not in _Process.submitted]:
                _Process.workers = _Process.workers or Workers(self._free_cores)
                _Process.workers.submit(self._wishes[name])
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


def _libraries_earned() -> int:
    """How many more may be built in the foreground. One that was quick leaves room for the next."""
    earned = _Process.seconds / tuning.COMPILE_PATIENCE - _Process.waited / tuning.USUAL_BUILD
    return max(int(earned), 0)


def _free_cores(ranks: Collective) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) - ranks.on_this_node(), 0)
