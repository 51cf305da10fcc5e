"""Compiles C, keeps the result in a cache, and loads it."""

from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


class Unsupported(Exception):
    """Compiled code does not cover this. The message says why, for the result record."""


class Deferred(Unsupported):
    """Compiled code will cover this, once it has been built."""


def all_of(makers: Iterable[Callable[[], T]]) -> list[T]:
    """Call each. One that is deferred lets the others ask too, so that all are built together."""
    made, deferred = [], None
    for make in makers:
        try:
            made.append(make())
        except Deferred as error:
            deferred = error
    if deferred is not None:
        raise deferred
    return made
