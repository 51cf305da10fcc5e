"""Finds the function space behind a SNES that shows only callbacks."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dolfinx import fem


def function_held_by(callback: tuple | None, size: int) -> list[Any]:
    """A Function of this global size that the callback holds, or none.

    It shows the fields and the mesh. It may not be the unknown, so it is never solved into.
    """
    functions = (item for item in _held_by(callback) if isinstance(item, fem.Function))
    return [u for u in functions if u.x.index_map.size_global * u.x.block_size == size][:1]


def _held_by(callback: tuple | None) -> Iterator[Any]:
    if callback is None:
        return
    function, arguments, keywords = callback
    yield from (*arguments, *keywords.values(), *getattr(function, "args", ()))
    yield from getattr(getattr(function, "__self__", None), "__dict__", {}).values()
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    for name in getattr(getattr(function, "__code__", None), "co_names", ()):
        yield function.__globals__.get(name)
