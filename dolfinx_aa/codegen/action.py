"""The action of a block of the Jacobian with no matrix, from its tangent at the points."""

import math
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.codegen.factors import BATCH, Term, outer
from dolfinx_aa.jit.native import Native, address

SOURCE = "codegen/action.c"
SPARE = 3
TILE = 4  # as there
RANK_TOLERANCE = 1e-9


class Side(NamedTuple):
    """The test or the trial space of an action.

    Attributes:
        cells: The nodes of each entity.
        block: Values at a node.
        components: For each term, the one that it has.
        tables: For each term, its basis functions at the points.
    """

    cells: np.ndarray
    block: int
    components: list[int]
    tables: list[np.ndarray]


class Action:
    """That of some terms under one quadrature rule. It sends no messages.

    Products of basis functions often span fewer dimensions than the rule has points. The factors
    are then moved to that many points, which changes no integral.

    Attributes:
        width: The values of basis functions that it forms at the points of an entity.
    """

    def __init__(self, native: Native, terms: list[Term], test: Side, trial: Side) -> None:
        self._native = native
        spare = (0, -len(test.cells) % BATCH), (0, 0)  # cells whose factors stay zero
        self._sides = [s._replace(cells=np.pad(s.cells, spare, "edge")) for s in (test, trial)]
        self._count = len(self._sides[0].cells)
        pairs = {(t.test.tobytes(), t.trial.tobytes()): outer(t.test, t.trial) for t in terms}
        self._points, self._to_points = _fewest_points(np.hstack(list(pairs.values())))
        kept, given = self._to_points.shape
        self.width = kept * sum(len({t.tobytes() for t in side.tables}) for side in (test, trial))
        varying = sorted({term.row for term in terms if term.weights is None})
        self._varying = np.add.outer(np.array(varying, int), np.arange(given))
        self._steady = sorted({term.row for term in terms if term.weights is not None})
        places = {row: k * kept for k, row in enumerate(varying)}
        places |= {row: len(varying) * kept + k for k, row in enumerate(self._steady)}
        self._places = [places[term.row] for term in terms]
        self._is_steady = [term.weights is not None for term in terms]
        weights = [np.zeros(given) if term.weights is None else term.weights for term in terms]
        self._weights = np.append(weights @ self._to_points.T, np.zeros(TILE)).astype(np.float32)
        stored = len(varying) * kept + len(self._steady)
        # The last tile may read beyond the last batch.
        self._tangent = _aligned((self._count // BATCH + TILE, stored, BATCH))
        self._scale = np.ones(1)
        self._calls: dict[bool, tuple[list[Any], list[np.ndarray]]] = {}

    def store(self, span: slice, factors: np.ndarray) -> None:
        """Take the factors of some entities, from the first of them on."""
        moved = np.matmul(self._to_points, factors[self._varying]).reshape(-1, factors.shape[1])
        parts = moved, factors[self._steady]
        if span.start == 0:  # in some units they would be out of single precision's range
            self._scale[0] = max(np.abs(part).max(initial=0.0) for part in parts) or 1.0
        batches = -(-factors.shape[1] // BATCH)
        rows = np.zeros((self._tangent.shape[1], batches * BATCH), np.float32)
        for part, target in zip(parts, np.split(rows, [len(moved)]), strict=True):
            np.multiply(part, 1 / self._scale[0], out=target[:, : factors.shape[1]])
        first = span.start // BATCH
        self._tangent[first : first + batches] = rows.reshape(-1, batches, BATCH).swapaxes(0, 1)

    def add_to(self, y: np.ndarray, x: np.ndarray, transpose: bool = False) -> None:
        """Add the product with x to y. Both have owned and ghost nodes, and then `SPARE` values."""
        if transpose not in self._calls:
            self._calls[transpose] = self._call(*self._sides[:: -1 if transpose else 1])
        self._native("add_action", *self._calls[transpose][0], x, y)

    def _call(self, test: Side, trial: Side) -> tuple[list[Any], list[np.ndarray]]:
        """The structs that action.c takes, and the arrays that they point to."""
        points = len(self._points)
        test_bases, test_table = self._bases(test)
        trial_bases, trial_table = self._bases(trial)
        height = len(test_table) // points
        step = -(-len(trial_table) // TILE) * TILE
        rows = 2 * (np.multiply(test.components, height) + test_bases) + self._is_steady
        inputs = np.multiply(trial.components, step) + points * trial_bases
        terms = np.column_stack([inputs, self._places, points * np.arange(len(rows))])
        starts = np.searchsorted(np.sort(rows), np.arange(2 * test.block * height + 1))
        room = sum(
            side.block * (sum(table.shape) + 3 * TILE)
            for side, table in ((test, test_table), (trial, trial_table))
        )
        arrays = {
            "tangent": self._tangent,
            "starts": starts.astype(np.int32),
            "terms": terms[np.argsort(rows, kind="stable")].astype(np.int32),
            "weights": self._weights,
            "scale": self._scale,
            "scratch": np.zeros(BATCH * room, np.float32),
        }
        sizes = {"count": self._count, "points": points, "stored": self._tangent.shape[1]}
        structs = [self._native.struct("Action", **sizes, **arrays)]
        tables = [_tiled(test_table.T), _tiled(trial_table)]
        for side, table, tiled in zip(
            (test, trial), (test_table, trial_table), tables, strict=True
        ):
            shape = {"nodes": table.shape[1], "block": side.block, "bases": len(table) // points}
            structs.append(self._native.struct("Side", **shape, cells=side.cells, table=tiled))
        return structs, [*arrays.values(), *tables]

    def _bases(self, side: Side) -> tuple[np.ndarray, np.ndarray]:
        """The number of each term's basis, and all of them as [basis and point][node]."""
        bases, numbers = np.unique(np.array(side.tables), axis=0, return_inverse=True)
        table = bases[:, self._points].reshape(-1, bases.shape[-1])
        sums = table.sum(axis=1)
        # The other nodes are taken relative to the first.
        table[:, 0] = np.where(np.abs(sums) > RANK_TOLERANCE * np.abs(table).max(), sums, 0.0)
        return numbers.ravel(), table


def _fewest_points(functions: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Points that determine these functions, and the map of weights to them (by pivoted QR)."""
    left, sizes, _ = np.linalg.svd(functions, full_matrices=False)
    basis = left[:, : max((sizes > RANK_TOLERANCE * sizes[0]).sum(), 1)]
    rest, points = basis.copy(), []
    for _ in range(basis.shape[1]):
        points.append(int(np.linalg.norm(rest, axis=1).argmax()))
        pivot = rest[points[-1]] / np.linalg.norm(rest[points[-1]])
        rest -= np.outer(rest @ pivot, pivot)
    return points, np.linalg.solve(basis[points].T, basis.T)


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line."""
    room = np.zeros(math.prod(shape) + 16, np.float32)
    return room[-address(room) % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _tiled(table: np.ndarray) -> np.ndarray:
    """As [tile of rows][column][row in the tile]."""
    padded = np.pad(table, ((0, -len(table) % TILE), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, TILE, table.shape[1]).swapaxes(1, 2), np.float32)
