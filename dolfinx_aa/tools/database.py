"""PETSc's options database, as the solves that the trial adds must see it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_Options: Any = PETSc.Options
_PRINTING = re.compile(r"(snes|ksp|pc|mat)_(\w+_)?(monitor|view|converged_reason|converged_rate)")

_deleted: list[tuple[str, Any]] = []


class _Remembering(_Options):
    """Libraries set options, call ``setFromOptions`` and delete them again before any solve."""

    def delValue(self, name: str) -> None:
        before = _Options().getAll()
        super().delValue(name)
        _deleted.extend((key, before[key]) for key in before.keys() - _Options().getAll().keys())

    def clear(self) -> Any:
        _deleted.extend(_Options().getAll().items())
        return super().clear()


@contextmanager
def remembering_deletions(is_on: bool = True) -> Iterator[None]:
    """Switch the record behind `options_since` on or off for a block."""
    before, PETSc.Options = PETSc.Options, _Remembering if is_on else _Options
    try:
        yield
    finally:
        PETSc.Options = before


def bookmark() -> int:
    """The present moment, for `options_since`."""
    return len(_deleted)


def options_since(mark: int, prefix: str) -> dict[str, Any]:
    """The entries under ``prefix`` that are set now or were at some time since the bookmark."""
    entries = dict(_deleted[mark:]) | _Options().getAll()
    return quiet({key: value for key, value in entries.items() if key.startswith(prefix)})


def quiet(entries: Mapping[str, Any]) -> dict[str, Any]:
    """The entries that print nothing and write no file."""
    return {key: value for key, value in entries.items() if not _PRINTING.search(key)}


@contextmanager
def scratch_database(extra: Mapping[str, Any]) -> Iterator[None]:
    """The quiet entries and ``extra``, for a block. Whatever it does to them is undone."""
    before = _Options().getAll()
    try:
        with remembering_deletions(False):
            _become(quiet(before) | dict(extra))
            yield
    finally:
        _become(before)


def _become(entries: dict[str, Any]) -> None:
    database = _Options()
    present = database.getAll()
    for key in present.keys() - entries.keys():
        del database[key]
    for key, value in entries.items():
        if key not in present or present[key] != value:
            database[key] = value
            database.hasName(key)  # or PETSc would warn at exit that it was never used
