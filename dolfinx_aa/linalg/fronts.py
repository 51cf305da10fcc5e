"""Plans the factorisation of one sparsity pattern."""

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.jit.native import Native


class Fronts:
    """The dense blocks that are eliminated one after another, children before their parent.

    Args:
        native: Has the functions of fronts.c.
        size: Unknowns, at least one.
        rows: The row of each entry, as int32.
        columns: Its column.
        is_weak: Marks the unknowns whose diagonal entry cannot be a pivot, such as a pressure's.

    Attributes:
        order: The unknowns in the order of elimination. All else is numbered by that order.
        position: The inverse of ``order``.
        front_of: The front that eliminates each unknown.
        pivots: How many unknowns each front eliminates.
        borders: How many later ones it touches.
        parent: The front that takes over its border, or -1.
        unknowns: Each front's pivots and then its border, end to end.
        starts: Where each front begins in ``unknowns``.
    """

    def __init__(
        self, native: Native, size: int, rows: np.ndarray, columns: np.ndarray, is_weak: np.ndarray
    ) -> None:
        self._native, self._size = native, size
        self._graph = self._connect(rows, columns)
        parent, subtree = self._order(
            _delayed(_nested_dissection(*self._graph), is_weak, *self._graph)
        )

        borders = np.zeros(size, np.int64)
        self._list_borders(np.arange(size, dtype=np.int32), parent, borders, 0)
        self.front_of = self._blank()
        native("group", size, parent, subtree, borders, self.front_of)

        self.pivots = np.bincount(self.front_of).astype(np.int32)
        last = np.cumsum(self.pivots) - 1
        self.parent = np.append(self.front_of, np.int32(-1))[parent[last]]
        self.borders = borders[last]
        self.starts = np.append(0, np.cumsum(self.pivots + self.borders))
        self.unknowns = np.empty(self.starts[-1], np.int32)
        shift = self.starts[:-1] + self.pivots - 1 - last
        self.unknowns[np.arange(size) + shift[self.front_of]] = np.arange(size)
        cursors = self.starts[:-1] + self.pivots
        self._list_borders(self.front_of, self.parent, cursors, self.unknowns)
        del self._graph

    @property
    def half_size(self) -> int:
        """Numbers in the pivot blocks and their borders on one side: at least half the factor."""
        return int(self.pivots @ (self.pivots + self.borders))

    @property
    def stack_size(self) -> int:
        """The most numbers that wait for their parent front at one time."""
        left_over = self.borders**2
        taken = np.bincount(self.parent + 1, left_over, len(left_over) + 1)[1:]
        return int(np.cumsum(left_over - taken).max())

    def _blank(self) -> np.ndarray:
        return np.full(self._size, -1, np.int32)

    def _connect(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends, starts = np.concatenate([rows, columns]), np.zeros(self._size + 1, np.int32)
        neighbours = np.empty_like(ends)
        sorted_ends = self._native.buckets(ends, self._size)
        self._native(
            "connect", self._size, len(rows), ends, *sorted_ends, self._blank(), starts, neighbours
        )
        return starts, neighbours[: starts[-1]]

    def _order(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take a postorder of this one; return each unknown's parent and subtree size."""
        parent, subtree, number, work = (self._blank() for _ in range(4))
        position = _inverse(order)
        self._native("grow_tree", self._size, *self._graph, order, position, work, parent, subtree)
        self._native("postorder", self._size, parent, subtree, work, number)
        old = _inverse(number)
        self.order, self.position = order[old], number[position]
        return np.append(number, np.int32(-1))[parent[old]], subtree[old]

    def _list_borders(
        self, front_of: np.ndarray, parent: np.ndarray, cursors: np.ndarray, out: np.ndarray | int
    ) -> None:
        graph = *self._graph, self.order, self.position
        self._native(
            "list_borders", self._size, *graph, front_of, parent, self._blank(), cursors, out
        )


def _nested_dissection(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    size = len(starts) - 1
    indices = (array.astype(PETSc.IntType, copy=False) for array in (starts, neighbours))
    csr = *indices, np.zeros(len(neighbours), PETSc.ScalarType)
    pattern = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=PETSc.COMM_SELF)
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    by_rows, by_columns = pattern.getOrdering(method)
    order = by_rows.getIndices().astype(np.int32)
    for item in (by_rows, by_columns, pattern):
        item.destroy()
    return order


def _delayed(
    order: np.ndarray, is_weak: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """Hold each weak unknown back until half of its neighbours have filled its diagonal in."""
    if not is_weak.any():
        return order
    counts, turns = np.diff(starts), _inverse(order).astype(np.int64)
    owners = np.repeat(np.flatnonzero(is_weak), counts[is_weak])
    ranked = np.sort(owners * len(order) + turns[neighbours[np.repeat(is_weak, counts)]])
    counted = np.flatnonzero(is_weak & (counts > 0))
    medians = ranked[np.cumsum(counts[counted]) - (counts[counted] + 1) // 2] % len(order)
    turns[counted] = np.maximum(turns[counted], medians)
    return np.lexsort((is_weak, turns)).astype(np.int32)


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
