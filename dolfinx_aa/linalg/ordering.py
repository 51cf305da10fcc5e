"""Orders of elimination for a graph, and the tree that each one gives."""

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.jit.native import Native

DISSECTION_FLOPS = 1e4
"""Flops of factoring that take as long as METIS spends on an edge of the graph."""

Graph = tuple[np.ndarray, np.ndarray]


class Tree:
    """The elimination tree of an order of the nodes, which is rearranged into a postorder.

    The nodes from ``own`` on are shared. They stay last, in a chain above all the others.

    Attributes:
        order: The nodes in the order of elimination. All else is numbered by that order.
        first: Where each node's unknowns begin.
        parent: Each node's parent, or -1.
        subtree: The nodes in its subtree.
        borders: How many later unknowns it touches when it is eliminated.
    """

    def __init__(
        self, native: Native, graph: Graph, weights: np.ndarray, order: np.ndarray, own: int
    ) -> None:
        self._native, self._graph, size = native, graph, len(order)
        parent, subtree, number, work = (blank(size) for _ in range(4))
        position = inverse(order)
        native("grow_tree", size, *graph, order, position, work, parent, subtree)
        if own < size:
            parent[(parent < 0) | (parent > own)] = own
            parent[own:], subtree[own:] = np.r_[own + 1 : size, -1], np.arange(own, size) + 1
        native("postorder", size, parent, subtree, work, number)
        old = inverse(number)
        self.order, self.position = order[old], number[position]
        self.parent, self.subtree = np.append(number, np.int32(-1))[parent[old]], subtree[old]
        self.first = np.append(0, np.cumsum(weights[self.order])).astype(np.int32)
        self.borders = np.zeros(size, np.int64)
        self.list_borders(np.arange(size, dtype=np.int32), self.parent, self.borders, 0)
        self.flops = 2 * float(weights[self.order] @ self.borders.astype(float) ** 2)

    def list_borders(
        self, front_of: np.ndarray, parent: np.ndarray, cursors: np.ndarray, out: np.ndarray | int
    ) -> None:
        """Advance each front's cursor over its border, which is written to ``out`` unless 0."""
        size, nodes = len(self.order), (*self._graph, self.order, self.position, self.first)
        self._native("list_borders", size, *nodes, front_of, parent, blank(size), cursors, out)


def best_tree(
    native: Native, graph: Graph, weights: np.ndarray, is_weak: np.ndarray, shared: int = 0
) -> Tree:
    """Minimum degree, and then nested dissection if the factor is dear enough to pay for that."""
    own = len(weights) - shared

    def tree(order: np.ndarray) -> Tree:
        last = np.arange(own, len(weights), dtype=np.int32)
        order = _delayed(np.append(order, last), is_weak, *graph)
        return Tree(native, graph, weights, np.append(order[order < own], last), own)

    quick = tree(_minimum_degree(native, graph, weights, own))
    if quick.flops < DISSECTION_FLOPS * len(graph[1]) or not own:
        return quick
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    dissected = tree(petsc_ordering(*_among_first(own, *graph), method))
    return min(quick, dissected, key=lambda each: each.flops)


def blank(size: int) -> np.ndarray:
    """Indices that are all -1."""
    return np.full(size, -1, np.int32)


def inverse(permutation: np.ndarray) -> np.ndarray:
    """The permutation that undoes this one."""
    undoing = np.empty_like(permutation)
    undoing[permutation] = np.arange(len(permutation))
    return undoing


def _minimum_degree(native: Native, graph: Graph, weights: np.ndarray, own: int) -> np.ndarray:
    size, total = len(weights), int(weights.sum())
    room = len(graph[1]) + 2 * size
    order, work = blank(own), np.zeros((10, size), np.int32)
    lists, heads = np.empty(room, np.int32), blank(total + 1)
    space = room, lists, heads, work, np.zeros(size, np.int64)
    native("minimum_degree", size, own, total, *graph, weights, *space, order)
    return order


def _among_first(count: int, starts: np.ndarray, neighbours: np.ndarray) -> Graph:
    if count == len(starts) - 1:
        return starts, neighbours
    kept = np.flatnonzero(neighbours[: starts[count]] < count)
    return np.searchsorted(kept, starts[: count + 1]), neighbours[kept]


def petsc_ordering(starts: np.ndarray, neighbours: np.ndarray, method: str) -> np.ndarray:
    """One of PETSc's orderings of a graph."""
    size = len(starts) - 1
    indices = (array.astype(PETSc.IntType) for array in (starts, neighbours))
    csr = *indices, np.zeros(len(neighbours), PETSc.ScalarType)
    pattern = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=PETSc.COMM_SELF)
    by_rows, by_columns = pattern.getOrdering(method)
    order = by_rows.getIndices().astype(np.int32)
    for item in (by_rows, by_columns, pattern):
        item.destroy()
    return order


def _delayed(
    order: np.ndarray, is_weak: np.ndarray, starts: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """Hold each weak node back until half of its neighbours have filled its diagonal in."""
    if not is_weak.any():
        return order
    counts, turns = np.diff(starts), inverse(order).astype(np.int64)
    owners = np.repeat(np.flatnonzero(is_weak), counts[is_weak])
    ranked = np.sort(owners * len(order) + turns[neighbours[np.repeat(is_weak, counts)]])
    counted = np.flatnonzero(is_weak & (counts > 0))
    medians = ranked[np.cumsum(counts[counted]) - (counts[counted] + 1) // 2] % len(order)
    turns[counted] = np.maximum(turns[counted], medians)
    return np.lexsort((is_weak, turns)).astype(np.int32)
