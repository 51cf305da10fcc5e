"""A kernel's local variables, while loops over points and basis functions run all at once.

That is right only if no pass reads what another has written. Where one might, `Irregular` is
raised. Two uses across passes are followed: a sum over the points, and an array with an entry
for each pass.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.codegen.exact import Tape
from dolfinx_aa.codegen.indices import Irregular
from dolfinx_aa.codegen.terms import PointLoop, Term, Value, as_terms, summed, transposed

Key = tuple[Any, ...]
"""For each subscript: its value, or the range or the tuple of its values."""


class _Content(NamedTuple):
    value: Value | None  # None where it would depend on the order of the passes
    loop: PointLoop | None = None  # whose points it has an entry for
    shapes: tuple[tuple[int, ...], ...] = ()  # of the subscripts that count basis functions


@dataclass
class _Variable:
    loop: PointLoop | None  # in which it was declared
    depth: int  # of the loops over basis functions there
    contents: dict[Key, _Content] = field(default_factory=dict)
    has_spans: bool = False  # whether some key stands for several entries


class Variables:
    """Scalars and arrays, by name. What has not been written is zero.

    Attributes:
        loop: The open loop over points, if any.
        extents: The lengths of the open loops over basis functions.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._variables: dict[str, _Variable] = {}
        self.loop: PointLoop | None = None
        self.extents: list[int] = []
        # What the open loop has done with entries that all its passes share:
        self._read: set[tuple[str, Key]] = set()
        self._overwritten: set[tuple[str, Key]] = set()
        self._sums: set[tuple[str, Key]] = set()

    def declare(self, name: str) -> None:
        """Start a variable anew."""
        self._variables[name] = _Variable(self.loop, len(self.extents))

    def read(self, name: str, index: tuple[Any, ...]) -> Value:
        """The value of a scalar, whose index is empty, or of an entry."""
        variable, key = self._variables[name], _key(index)
        if self._is_shared(variable, key) and (name, key) not in self._overwritten:
            if (name, key) in self._sums:
                raise Irregular
            self._read.add((name, key))
        return self._load(variable, key, index)

    def write(self, name: str, index: tuple[Any, ...], value: Value) -> None:
        """Assign to it."""
        variable, key = self._variables[name], _key(index)
        self.require_own_entries(index, variable.depth)
        if self._is_shared(variable, key):
            if (name, key) in self._read or (name, key) in self._sums:
                raise Irregular
            self._overwritten.add((name, key))
        loop = self.loop if _is_per_point(key) else None
        _store(variable, key, _Content(value, loop, _shapes(index)))

    def is_sum(self, name: str, index: tuple[Any, ...]) -> bool:
        """Whether adding to it sums over the points."""
        key = _key(index)
        return self._is_shared(self._variables[name], key) and (name, key) not in self._overwritten

    def add_to_sum(self, name: str, index: tuple[Any, ...], terms: list[Term]) -> None:
        """Add to it in every pass."""
        variable, key = self._variables[name], _key(index)
        self.require_own_entries(index, variable.depth)
        if (name, key) in self._read:
            raise Irregular
        total = as_terms(self._tape, self._load(variable, key, index)) + summed(terms, self.loop)
        self._sums.add((name, key))
        _store(variable, key, _Content(total, None, _shapes(index)))

    def close_loop(self) -> None:
        """Leave the loop over points."""
        for name, key in self._overwritten:
            self._variables[name].contents[key] = _Content(None)
        self.loop = None
        self._read, self._overwritten, self._sums = set(), set(), set()

    def require_own_entries(self, index: tuple[Any, ...], depth: int = 0) -> None:
        """Each pass of the loops over basis functions, from this depth on, must have its own."""
        if depth < len(self.extents):
            shape = np.broadcast_shapes((1, 1), *_shapes(index))
            if list(shape[depth : len(self.extents)]) != self.extents[depth:]:
                raise Irregular

    def _is_shared(self, variable: _Variable, key: Key) -> bool:
        return self.loop is not None and variable.loop is not self.loop and not _is_per_point(key)

    def _load(self, variable: _Variable, key: Key, index: tuple[Any, ...]) -> Value:
        content = variable.contents.get(key)
        if content is None:
            if _overlapping(variable, key):
                raise Irregular
            return self._tape.zero
        value, loop, shapes = content
        if value is None:
            raise Irregular
        if self.loop and loop and loop.rule:
            self.loop.reads(loop.points, loop.rule)
        if not shapes or shapes == _shapes(index):
            return value
        if tuple(shape[::-1] for shape in shapes) != _shapes(index):
            raise Irregular
        return transposed(value)


def _store(variable: _Variable, key: Key, content: _Content) -> None:
    for other in _overlapping(variable, key):
        variable.contents[other] = _Content(None)
    variable.contents[key] = content
    variable.has_spans |= _has_span(key)


def _overlapping(variable: _Variable, key: Key) -> list[Key]:
    """The other keys that share an entry with this one."""
    if not (variable.has_spans or _has_span(key)):
        return []
    return [other for other in variable.contents if other != key and all(map(_meet, key, other))]


def _meet(*subscripts: Any) -> bool:
    left, right = ({each} if isinstance(each, int) else set(each) for each in subscripts)
    return not left.isdisjoint(right)


def _key(index: tuple[Any, ...]) -> Key:
    if any(isinstance(i, str) for i in index):
        raise Irregular
    return tuple(tuple(i.ravel().tolist()) if isinstance(i, np.ndarray) else i for i in index)


def _shapes(index: tuple[Any, ...]) -> tuple[tuple[int, ...], ...]:
    return tuple(i.shape for i in index if isinstance(i, np.ndarray))


def _has_span(key: Key) -> bool:
    return not all(isinstance(i, int) for i in key)


def _is_per_point(key: Key) -> bool:
    return any(isinstance(i, range) for i in key)
