"""Finds the function spaces behind a SNES that shows only callbacks."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from dolfinx import fem


def function_held_by(callback: tuple | None, size: int) -> list[Any]:
    """A Function of this global size that the callback holds, or a list that adds up to it.

    They show the fields and the mesh. They may not be the unknowns, so they are never solved into.
    """
    return next(iter(candidates(callback, size)), [])


def candidates(callback: tuple | None, size: int) -> list[list[Any]]:
    """All that `function_held_by` could return."""
    if callback is None:
        return []
    function, arguments, keywords = callback
    held = [*arguments, *keywords.values(), *_held_by(function)]
    alone = [[item] for item in held]
    blocks = [list(item) for item in held if isinstance(item, list | tuple)]
    return [each for each in alone + blocks if _fills(each, size)]


def _fills(items: list[Any], size: int) -> bool:
    if not items or not all(isinstance(item, fem.Function) for item in items):
        return False
    return sum(u.x.index_map.size_global * u.x.block_size for u in items) == size


def _held_by(function: Any) -> Iterator[Any]:
    if isinstance(function, partial):
        yield from (*function.args, *function.keywords.values())
        yield from _held_by(function.func)
        return
    owner = getattr(function, "__self__", function)
    yield from getattr(owner, "__dict__", {}).values()
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    for name in getattr(getattr(function, "__code__", None), "co_names", ()):
        yield function.__globals__.get(name)
