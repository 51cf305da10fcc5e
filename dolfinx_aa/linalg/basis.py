"""The tall factor of an updated QR factorisation, for vectors spread over ranks."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

Reduce = Callable[[np.ndarray], np.ndarray]
"""Sums a small array over all ranks."""

_ROTATION_CHUNK = 4096
_FEW_ROWS = 16  # allocated at once: rows cost no memory until written, but growing copies them


class Rows:
    """Vectors of one length, stored as rows that are allocated as they are needed."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.data = np.empty((0, 0))

    def reserve(self, count: int, like: np.ndarray) -> None:
        """Make room for ``count`` rows, keeping the present ones."""
        if self.data.shape[1] != like.size or self.data.dtype != like.dtype:
            self.data = np.empty((0, like.size), like.dtype)
        if count > len(self.data):
            room = max(count, self.limit if self.limit <= _FEW_ROWS else min(2 * count, self.limit))
            grown = np.empty((room, like.size), like.dtype)
            grown[: len(self.data)] = self.data
            self.data = grown


class Basis:
    """An orthonormal basis W that grows by Gram-Schmidt.

    Callers keep the small coordinates c of their vectors v = Wᵀc, so forgetting a vector
    costs nothing. Its direction leaves W at the next `shrink_to`.
    """

    def __init__(self, limit: int, reduce: Reduce) -> None:
        self.limit = limit
        self.size = 0
        self._rows = Rows(limit)
        self._reduce = reduce
        self._orthogonality_loss = 0.0

    def clear(self) -> None:
        """Forget every direction and keep the storage."""
        self.size = 0
        self._orthogonality_loss = 0.0

    def local_products(self, vector: np.ndarray) -> np.ndarray:
        """This rank's share of the inner products with each direction, then with itself."""
        self._rows.reserve(self.size + 1, vector)
        self._rows.data[self.size] = vector
        return (self._rows.data[: self.size + 1] @ vector.conj()).conj()

    def absorb(self, products: np.ndarray) -> np.ndarray:
        """Extend W to hold the vector last given to `local_products`; return its coordinates.

        Args:
            products: The local products, summed over ranks.
        """
        rows, remainder = self._rows.data[: self.size], self._rows.data[self.size]
        eps = float(np.finfo(remainder.dtype).eps)
        coordinates = products[:-1].astype(remainder.dtype)
        length2 = float(products[-1].real)
        if self.size:
            remainder -= coordinates @ rows
        remainder2 = length2 - float(np.vdot(coordinates, coordinates).real)

        # One pass is enough, and saves a reduction, until cancellation has eaten half the digits.
        loss = (self._orthogonality_loss + eps) * length2 / remainder2 if remainder2 > 0 else 1.0
        if loss < eps**0.5:
            self._orthogonality_loss = loss
        else:
            again = self._reduce((self._rows.data[: self.size + 1] @ remainder.conj()).conj())
            correction = again[:-1].astype(remainder.dtype)
            remainder -= correction @ rows
            coordinates = coordinates + correction
            remainder2 = float(again[-1].real - np.vdot(correction, correction).real)
            if remainder2 <= max((50 * eps) ** 2 * length2, 1e-4 * again[-1].real):
                return coordinates
        remainder *= remainder2**-0.5
        self.size += 1
        return np.array([*coordinates.tolist(), remainder2**0.5], remainder.dtype)

    def add(self, vector: np.ndarray) -> np.ndarray:
        """Extend W to hold ``vector``; return its coordinates."""
        return self.absorb(self._reduce(self.local_products(vector)))

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """The vector with these coordinates."""
        return coordinates.astype(self._rows.data.dtype) @ self._rows.data[: len(coordinates)]

    def table(self, vectors: list[np.ndarray]) -> np.ndarray:
        """Coordinates as matrix columns, with zeros for directions that came after them."""
        table = np.zeros((self.size, len(vectors)), self._rows.data.dtype)
        for column, coordinates in enumerate(vectors):
            table[: len(coordinates), column] = coordinates
        return table

    def shrink_to(self, vectors: list[np.ndarray]) -> list[np.ndarray]:
        """Once W is full, rotate it onto the span of ``vectors``; return their coordinates."""
        if self.size < self.limit:
            return vectors
        rotation, coordinates = np.linalg.qr(self.table(vectors))
        rows, kept = self._rows.data, rotation.shape[1]
        for start in range(0, rows.shape[1], _ROTATION_CHUNK):
            chunk = slice(start, start + _ROTATION_CHUNK)
            rows[:kept, chunk] = rotation.T @ rows[: self.size, chunk]
        self.size = kept
        return list(coordinates.T)


def least_squares(table: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Fit the last column by the others, by QR, leaving out those that depend on earlier ones.

    Returns:
        The weights of the columns that were used, and their indices.
    """
    count, eps = table.shape[1] - 1, np.finfo(table.dtype).eps
    lengths = column_norms(table).tolist()
    used = [j for j in range(count) if lengths[j] > 1e3 * eps * lengths[-1]]  # not mere noise
    while used:
        kept = table if len(used) == count else table[:, [*used, count]]
        triangle = triangle_of(kept)
        rank = min(len(used), len(triangle))
        pivots = np.abs(triangle.diagonal()).tolist()
        weak = next((k for k in range(rank) if pivots[k] < eps**0.6 * lengths[used[k]]), None)
        if weak is None:
            return np.linalg.solve(triangle[:rank, :rank], triangle[:rank, -1]), used[:rank]
        del used[weak]
    return np.zeros(0, table.dtype), []


def column_norms(table: np.ndarray) -> np.ndarray:
    """As `numpy.linalg.norm` along the first axis, in a third of the time."""
    return np.sqrt(np.add.reduce((table.conj() * table).real))


def triangle_of(table: np.ndarray) -> np.ndarray:
    """R of its QR factorisation, with the table's shape."""
    return np.linalg.qr(table, mode="raw")[0].T * _upper_mask(*table.shape)


@lru_cache(maxsize=512)
def _upper_mask(rows: int, columns: int) -> np.ndarray:
    return np.triu(np.ones((rows, columns), bool))
