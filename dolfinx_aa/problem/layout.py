"""Where each unknown and each field lies in the flat array of owned values."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from dolfinx import la

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.jit.declarations import ffi
from dolfinx_aa.jit.native import Native, pointer

ARRAY_SOURCES = "jit/arrays.h", "problem/squares.c"


class Field(NamedTuple):
    """One scalar component of an unknown, or one element that has no components.

    Attributes:
        name: As a user would write it, such as "u[0][1]".
        function: Index of its unknown.
        space: Its subspace, or the whole space if that is blocked.
        component: Its place in the block.
    """

    name: str
    function: int
    space: Any
    component: int

    @property
    def cell_dofs(self) -> np.ndarray:
        """Its places in the unknown's local array, cell by cell."""
        return self.space.dofmap.list * self.space.dofmap.bs + self.component


class Layout:
    """Moves values between flat arrays and the user's functions, and measures them by field.

    Attributes:
        fields: Empty if the unknowns are not known; the array is then one field.
        count: Number of fields.
        labels: The field of each entry.
        field_sizes: The number of entries in each field, on all ranks.
        may_compile: Whether code of our own is to be used.
        why_not_compiled: The reason, if not.
        blocks: The slice of each unknown.
        exchanges: Ghost exchanges made so far.
        seconds: Time spent in them.
    """

    def __init__(self, ranks: Collective, functions: list[Any], size: int, dtype: Any) -> None:
        self.ranks, self.functions, self.size, self.dtype = ranks, functions, size, np.dtype(dtype)
        self.eps, self._real = float(np.finfo(dtype).eps), np.finfo(dtype).dtype
        self.global_size = int(ranks.total(size))
        self.exchanges = 0
        self.seconds = 0.0
        self.fields = [
            field
            for index, u in enumerate(functions)
            for field in _fields(_name(u, index, len(functions)), index, u.function_space)
        ]
        self.count = max(len(self.fields), 1)
        owned = [u.x.index_map.size_local * u.x.block_size for u in functions]
        ends = np.cumsum([0, *owned]).tolist()
        self.blocks = [slice(*ends[i : i + 2]) for i in range(len(functions))]
        self._arrays = [u.x.array for u in functions]
        self._sums: list[Any] = []
        self.labels = np.zeros(size, np.int32)
        if self.count > 1:
            local = [np.zeros(array.size, np.int32) for array in self._arrays]
            for label, field in enumerate(self.fields):
                local[field.function][field.cell_dofs] = label
            self.labels = self.owned(local)
        self._entries: list[Any] = [slice(None)]
        if self.count > 1:
            self._entries = [np.flatnonzero(self.labels == field) for field in range(self.count)]
        self.field_sizes = ranks.sum(np.bincount(self.labels, minlength=self.count).astype(float))
        self.may_compile, self.why_not_compiled = False, ""
        self._squares: Callable[..., None] | None = None
        self._may_load = False

    def renew(self, why_not_compiled: str = "") -> None:
        """Allow compiled code from now on, unless there is a reason not to."""
        self.may_compile, self.why_not_compiled = not why_not_compiled, why_not_compiled
        self._may_load = self.may_compile and self._squares is None and self.dtype == np.float64

    def load_passes(self) -> None:
        """Take up the compiled passes over such arrays, if they can be had by now. Collective."""
        if self._may_load:
            self._may_load = False
            with suppress(Unsupported):
                native = Native(self.ranks, *ARRAY_SOURCES)
                self._squares = native.bound("squares", self.size, self.count, self.labels)

    def owned(self, local: list[np.ndarray]) -> np.ndarray:
        """The owned parts of one local array for each unknown, end to end."""
        parts = zip(local, self.blocks, strict=True)
        return np.concatenate([array[: block.stop - block.start] for array, block in parts])

    def splits(self) -> list[np.ndarray]:
        """The entries of each unknown or, if there is only one, of each of its subspaces."""
        if len(self.blocks) > 1:
            return [np.arange(block.start, block.stop) for block in self.blocks]
        parts = np.array([[*field.space.component(), field.component][0] for field in self.fields])
        return [np.flatnonzero(parts[self.labels] == part) for part in np.unique(parts)]

    def load(self, x: np.ndarray) -> None:
        """Write x to the unknowns and update their ghosts."""
        for array, block in zip(self._arrays, self.blocks, strict=True):
            array[: block.stop - block.start] = x[block]
        if self.ranks.size == 1:
            self.exchanges += len(self.blocks)
            return
        for u in self.functions:
            self.exchange(u.x.scatter_forward)

    def assemble(self, add_to: Callable[[int, np.ndarray], None]) -> np.ndarray:
        """Sum over ranks what ``add_to(index, array)`` adds for each unknown."""
        if self.ranks.size == 1:
            total = np.zeros(self.size, self.dtype)
            for index, block in enumerate(self.blocks):
                add_to(index, total[block])
            self.exchanges += len(self.blocks)
            return total
        if not self._sums:
            self._sums = [
                la.vector(u.x.index_map, u.x.block_size, self.dtype) for u in self.functions
            ]
        for index, vector in enumerate(self._sums):
            vector.array.fill(0)
            add_to(index, vector.array)
            self.exchange(vector.scatter_reverse, la.InsertMode.add)
        return self.owned([vector.array for vector in self._sums])

    def local_sums(self, values: np.ndarray) -> np.ndarray:
        """This rank's sum of each field."""
        if self.count == 1:
            return np.array([values.sum()])
        if np.iscomplexobj(values):
            return self.local_sums(values.real) + 1j * self.local_sums(values.imag)
        return np.bincount(self.labels, values, self.count).astype(float)

    def local_distances(self, pairs: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> np.ndarray:
        """This rank's share of each field's ‖a - b‖², pair after pair. None stands for zero."""
        if self._squares is None:
            gaps = (a if b is None else a - b for a, b in pairs)
            return np.concatenate([self._local_squares(gap) for gap in gaps])
        arrays = [ffi.NULL if array is None else pointer(array) for pair in pairs for array in pair]
        out = np.empty(len(pairs) * self.count)
        self._squares(len(pairs), arrays, pointer(out))
        return out

    def norms(self, *vectors: np.ndarray) -> np.ndarray:
        """The norm of each field of each vector, in one reduction."""
        squares = self.local_distances(
            [(np.ascontiguousarray(v, self.dtype), None) for v in vectors]
        )
        return np.sqrt(self.ranks.sum(squares)).reshape(len(vectors), self.count)

    def largest(self, *vectors: np.ndarray) -> np.ndarray:
        """The largest magnitude in each field of each vector, in one reduction."""
        table = np.zeros((self.ranks.size, len(vectors), self.count))
        for row, vector in zip(table[self.ranks.rank], vectors, strict=True):
            sizes = np.abs(vector)
            row[:] = [sizes[entries].max(initial=0.0) for entries in self._entries]
        return self.ranks.sum(table.ravel()).reshape(table.shape).max(axis=0)

    def spread(self, by_field: np.ndarray) -> np.ndarray:
        """A number for each field as one for each entry, in a form that broadcasts."""
        by_field = by_field.astype(self._real, copy=False)
        return by_field if self.count == 1 else by_field.take(self.labels)

    def exchange(self, scatter: Callable[..., None], *arguments: Any) -> None:
        """Make a ghost exchange, counted and timed."""
        self.exchanges += 1
        if self.ranks.size > 1:
            start = perf_counter()
            scatter(*arguments)
            self.seconds += perf_counter() - start

    def _local_squares(self, values: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return np.array([np.vdot(values, values).real], float)
        return self.local_sums((values.conj() * values).real).astype(float)


def _name(function: Any, index: int, count: int) -> str:
    if function.name != "f":  # DOLFINx's default
        return function.name
    return "u" if count == 1 else f"u{index}"


def _fields(name: str, function: int, space: Any) -> Iterator[Field]:
    if space.dofmap.bs > 1:
        for component in range(space.dofmap.bs):
            yield Field(f"{name}[{component}]", function, space, component)
    elif space.num_sub_spaces:
        for index in range(space.num_sub_spaces):
            yield from _fields(f"{name}[{index}]", function, space.sub(index))
    else:
        yield Field(name, function, space, 0)
