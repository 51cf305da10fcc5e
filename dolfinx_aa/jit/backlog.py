"""The seconds that earlier runs have solved for without some library, kept in the cache.

A run adds its own as it ends, so it reads only those of others. Jobs that end together each append
a line.
"""

import atexit
import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cache as memoise
from pathlib import Path

from dolfinx_aa.jit import cache

_unsaved: defaultdict[Path, float] = defaultdict(float)


def record_of(name: str) -> Path | None:
    """The file for a library or a problem of this name; None without a cache."""
    try:
        return (cache.directory() / name).with_suffix(".seconds")
    except OSError:
        return None


@memoise
def earlier_seconds(record: Path | None) -> float:
    """The sum over earlier runs."""
    try:
        return sum(map(float, record.read_text().split())) if record else 0.0
    except OSError:
        return 0.0
    except ValueError:  # it is damaged, but some run has been here
        return float("inf")


def add(records: Iterable[Path | None], seconds: float) -> None:
    """Count a solve of this run."""
    for record in filter(None, records):
        _unsaved[record] += seconds


@atexit.register
def save() -> None:
    """Append what this run has counted."""
    for record, seconds in _unsaved.items():
        with suppress(OSError), open(record, "a", opener=_private) as file:
            file.write(f"{seconds:.4f}\n")
    _unsaved.clear()


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


os.register_at_fork(after_in_child=_unsaved.clear)
