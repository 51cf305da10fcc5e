"""Plans the factorisation of one sparsity pattern."""

import copy
from typing import NamedTuple

import numpy as np

from dolfinx_aa import noise
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.ordering import Graph, best_tree, blank, inverse

BLOCK = 16
"""Pivots that factor.c chooses among each other."""

WEAK_DIAGONAL = 1e-5
"""A diagonal entry below this share of its row cannot be a pivot until others have added to it."""

KEPT_PLANS = 4
"""Enough for a script that builds the solvers of a few staggered problems anew at each step."""


class Pattern(NamedTuple):
    """Where a matrix's entries are. Those in the same place are summed.

    Attributes:
        rows: The row of each entry, as int32.
        columns: Its column.
        is_free: Marks the rows and columns that make up the matrix, at least one.
        shared: How many of those, at the end, all ranks have alike. They make up the last front.
    """

    rows: np.ndarray
    columns: np.ndarray
    is_free: np.ndarray
    shared: int = 0


class Fronts:
    """The dense blocks that are eliminated one after another, children before their parent.

    Args:
        native: Has the functions of fronts.c and degree.c.
        pattern: The matrix.
        signatures: For each free unknown, a number that stands for the columns of its row.
        is_weak: Marks those whose diagonal entry cannot be a pivot, such as a pressure's.

    Attributes:
        order: The free unknowns in the order of elimination. All else is numbered by that order.
        first: Where each front's pivots begin.
        parent: The front that takes over its border, or -1.
        borders: The later unknowns that each front touches, end to end.
        starts: Where each front begins in ``borders``.
        inverse_size: Numbers in the inverses of the blocks of pivots.
        half_size: Numbers on one side of those blocks.
        widest: The most unknowns in a front.
        front_size: Numbers in all fronts together.
        flops: Of a factorisation that does not use symmetry.
    """

    def __init__(
        self, native: Native, pattern: Pattern, signatures: np.ndarray, is_weak: np.ndarray
    ) -> None:
        self.signatures, self.is_weak, self.shared = signatures, is_weak, pattern.shared
        free = np.flatnonzero(pattern.is_free)
        _, leaders, nodes = np.unique(signatures + is_weak, return_index=True, return_inverse=True)
        nodes = inverse(np.argsort(leaders))[nodes]  # the mesh's order is kinder to the cache
        leaders.sort()
        graph = _connect(native, pattern, nodes, free[leaders])
        weights = np.bincount(nodes).astype(np.int32)
        tree = best_tree(native, graph, weights, is_weak[leaders], self.shared)
        self.order = free[native.buckets(tree.position[nodes], len(leaders))[1]]

        front_of, own = blank(len(leaders)), len(leaders) - self.shared
        above = np.where(tree.parent < own, tree.parent, np.int32(-1))
        native("group", own, tree.first, above, tree.subtree, tree.borders, front_of)
        front_of[own:] = front_of[:own].max(initial=-1) + 1
        last = np.cumsum(np.bincount(front_of)) - 1
        self.first = tree.first[np.append(0, last + 1)]
        self.parent = np.append(front_of, np.int32(-1))[tree.parent[last]]
        self.starts = np.append(0, np.cumsum(tree.borders[last]))
        self.borders = np.empty(self.starts[-1], np.int32)
        tree.list_borders(front_of, self.parent, self.starts[:-1].copy(), self.borders)
        self._count()

    def restricted(self, is_kept: np.ndarray) -> "Fronts":
        """The plan for the marked unknowns alone, in the same order. It needs no more room.

        The shared unknowns must be among them, and at least one.
        """
        part, is_left = copy.copy(self), is_kept[self.order]
        number = np.append(0, np.cumsum(is_left, dtype=np.int32)).astype(np.int32)
        first = number[self.first]
        has_pivots = first[1:] > first[:-1]
        fronts = np.flatnonzero(has_pivots)
        part.order, part.first = self.order[is_left], np.append(first[fronts], first[-1])

        # A front without pivots would only pass on what its children leave over.
        heir = np.append(np.where(has_pivots, np.arange(len(has_pivots)), self.parent), -1)
        while ((further := heir[heir]) != heir).any():
            heir = further
        renumbered = np.append(np.cumsum(has_pivots) - 1, -1).astype(np.int32)
        part.parent = renumbered[heir[self.parent[fronts]]]

        places = np.flatnonzero(np.repeat(has_pivots, np.diff(self.starts)))
        places = places[is_left.take(self.borders.take(places))]
        part.borders = number.take(self.borders.take(places))
        part.starts = np.append(np.searchsorted(places, self.starts[fronts]), len(places))
        part._count()
        return part

    def _count(self) -> None:
        pivots, borders = np.diff(self.first).astype(np.int64), np.diff(self.starts)
        sizes = pivots + borders
        self.inverse_size = int((pivots // BLOCK * BLOCK**2 + (pivots % BLOCK) ** 2).sum())
        self.half_size = (int((sizes**2 - borders**2).sum()) - self.inverse_size) // 2
        self.widest, self.front_size = int(sizes.max()), int(sizes @ sizes)
        self.flops = 2 / 3 * float((sizes.astype(float) ** 3 - borders.astype(float) ** 3).sum())
        self._stacks = [self._peak(left) for left in (borders**2, borders * (borders + 1) // 2)]

    def stack_size(self, is_symmetric: bool) -> int:
        """The most numbers that wait for their parent front at one time."""
        return self._stacks[is_symmetric]

    def _peak(self, left_over: np.ndarray) -> int:
        taken = np.bincount(self.parent + 1, left_over, len(left_over) + 1)[1:]
        return int(np.cumsum(left_over - taken).max())


_plans: list[Fronts] = []


def planned(native: Native, pattern: Pattern, values: np.ndarray) -> Fronts:
    """A recent plan that suits this matrix, or else a new one."""
    is_free, size = pattern.is_free, len(pattern.is_free)
    marks = noise.bits(0, size) * is_free
    sums, (diagonal, sizes) = marks.copy(), np.zeros((2, size))
    native(
        "survey", len(values), *pattern[:2], values, values.itemsize, marks, sums, diagonal, sizes
    )
    signatures, is_weak = sums[is_free], (diagonal < WEAK_DIAGONAL * sizes)[is_free]
    if shared := pattern.shared:  # each is a node of its own, and their order is given
        signatures[-shared:] += noise.bits(1, shared)
        is_weak[-shared:] = False
    for plan in _plans:
        is_same = plan.shared == shared and np.array_equal(plan.signatures, signatures)
        if is_same and is_free[plan.order].all() and not (is_weak & ~plan.is_weak).any():
            break
    else:
        plan = Fronts(native, pattern, signatures, is_weak)
    _plans[:] = [plan, *(other for other in _plans if other is not plan)][:KEPT_PLANS]
    return plan


def _connect(native: Native, pattern: Pattern, nodes: np.ndarray, leaders: np.ndarray) -> Graph:
    """The neighbours of each node, given the node of each free unknown and one unknown of each."""
    size, node_of = len(leaders), blank(len(pattern.is_free))
    node_of[pattern.is_free] = nodes
    speaks = np.zeros_like(pattern.is_free)
    speaks[leaders] = True
    edges, count = np.empty((2, len(pattern.rows)), np.int32), np.zeros(1, np.int64)
    native(
        "list_edges", len(pattern.rows), *pattern[:2], speaks, node_of, blank(size), *edges, count
    )
    ends, starts = edges[:, : count[0]].ravel(), np.zeros(size + 1, np.int32)
    neighbours, sorted_ends = np.empty_like(ends), native.buckets(ends, size)
    native("connect", size, int(count[0]), ends, *sorted_ends, blank(size), starts, neighbours)
    return starts, neighbours[: starts[-1]]
