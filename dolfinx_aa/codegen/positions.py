"""Lets fused kernels add straight into the arrays of one PETSc AIJ matrix."""

import operator
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat, libpetsc
from dolfinx_aa.codegen import aij
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import Native

_HALF = 2**15  # as in positions.c


class Piece(NamedTuple):
    """One integral, and the local rows and columns of its block, ghosts included."""

    kernel: Kernel
    rows: slice
    columns: slice


class Constraints(NamedTuple):
    """Local rows and columns to zero, as masks, and the owned rows with 1 on the diagonal."""

    rows: np.ndarray
    columns: np.ndarray
    diagonal: np.ndarray


class Recipe(NamedTuple):
    """One rank's assembly into a sequential matrix, for C code to make.

    Attributes:
        view: The matrix.
        values: Its entries.
        calls: Those that add to them, as in `Native.call`.
        constants: Each form, and the array from which the calls read its constants.
        zeroed: The entries in Dirichlet rows and columns.
        ones: Those of them on the diagonal.
        arrays: All else that the calls point to.
    """

    view: aij.Sequential
    values: np.ndarray
    calls: list[list[int]]
    constants: list[tuple[Any, np.ndarray]]
    zeroed: np.ndarray
    ones: np.ndarray
    arrays: Any


class Positions:
    """The place of every entry of some integrals. Construction is collective.

    Owned rows lie in PETSc's one or two arrays. Ghost rows lie in a last array of our own, which
    is sent to their owners through PETSc.

    Attributes:
        is_usable: Whether the matrix has room for all entries, on all ranks.
        identity: That of the matrix, for as long as these positions hold.
    """

    def __init__(self, ranks: Collective, call: Native, matrix: Any, pieces: list[Piece]) -> None:
        self._call, self._pieces = call, pieces
        self.identity, self.is_usable = aij.identity(matrix), False
        maps = [m.getIndices() if m else np.zeros(0, np.int32) for m in matrix.getLGMap()]
        self._rows, self._columns = maps
        if ranks.any(
            any(
                p.rows.stop > len(self._rows) or p.columns.stop > len(self._columns) for p in pieces
            )
        ):
            return
        low, high = matrix.getOwnershipRange()
        is_owned = (low <= self._rows) & (self._rows < high)
        owned = np.flatnonzero(is_owned)
        self._owned = owned[np.argsort(self._rows[owned], kind="stable")]
        self._ghosts = np.flatnonzero(~is_owned)
        if ranks.any(len(owned) != high - low):
            return
        buckets = [self._buckets(piece) for piece in pieces]
        if ranks.any(not matrix.assembled):
            for piece, sorted_rows in zip(pieces, buckets, strict=True):
                self._insert_zeros(matrix, piece, sorted_rows)
            matrix.assemble()
            self.identity = aij.identity(matrix)

        self._halves = [(half, self._local(numbers)) for half, numbers in aij.halves(matrix)]
        self._ghost_pattern = self._couple_ghosts()
        self._ghost_columns = self._columns[self._ghost_pattern[1]]
        self._ghost_values = np.zeros(len(self._ghost_columns))
        patterns = self._patterns()
        self._starts = [starts for starts, _ in patterns]
        self._views = [aij.Sequential(half) for half, _ in self._halves]
        self._arrays: list[Any] = [None]
        self.is_usable = not ranks.any(not self._locate(patterns, buckets))

    def constrain(self, constraints: Constraints) -> bool:
        """Set the Dirichlet rows and columns. False if a diagonal entry has no place."""
        rows, columns = np.zeros(len(self._rows), bool), np.zeros(len(self._columns) + 1, bool)
        rows[: len(constraints.rows)] = constraints.rows
        columns[: len(constraints.columns)] = constraints.columns
        self._zeroed = [np.zeros(0, int)] * len(self._starts)
        self._ones = np.zeros(0, int)
        self._is_constrained = bool(rows.any() or columns.any())
        if not self._is_constrained:
            return True
        patterns = self._patterns()
        self._zeroed = [
            np.flatnonzero(np.repeat(rows[own], np.diff(starts)) | columns[local])
            for (starts, local), own in zip(patterns, self._rows_of_arrays(), strict=True)
        ]
        (starts, local), zeroed = patterns[0], self._zeroed[0]
        row = self._owned[np.searchsorted(starts, zeroed, side="right") - 1]
        wanted = np.zeros(len(rows), bool)
        wanted[constraints.diagonal] = True
        numbers = np.append(self._columns, -1)[local[zeroed]]
        self._ones = zeroed[wanted[row] & (self._rows[row] == numbers)]
        return len(self._ones) == wanted.sum()

    def fill(self, matrix: Any, constants: list[np.ndarray]) -> None:
        """Assemble, with each piece's constants and the last constraints. Collective."""
        arrays = [*(view.values(to_write=True) for view in self._views), self._ghost_values]
        if not all(map(operator.is_, arrays, self._arrays)):
            self._arrays, table = arrays, self._row_addresses(arrays)
            table[:, 1] -= 8 * _HALF
            self._bytes = [array.view(np.uint8) for array in arrays if array.size]
            self._adders = [
                piece.kernel.adder(table[piece.rows], offsets)
                for piece, offsets in zip(self._pieces, self._offsets, strict=True)
            ]
        for array in self._bytes:
            array.fill(0)
        for add, values in zip(self._adders, constants, strict=True):
            add(values)
        if self._is_constrained:
            for array, zeroed in zip(arrays, self._zeroed, strict=True):
                array[zeroed] = 0.0
            arrays[0][self._ones] = 1.0
        if len(self._ghost_values):
            entries = self._ghost_pattern[0], self._ghost_columns, self._ghost_values
            matrix.setValuesIJV(*entries, PETSc.InsertMode.ADD, self._rows[self._ghosts])
        matrix.assemble()
        if len(self._views) > 1:  # a rank that does not know of a condition may add to its row
            self._views[0].values(to_write=True)[self._ones] = 1.0

    def recipe(self, matrix: Any, forms: list[Any]) -> Recipe | None:
        """The last `fill`, if it was of this matrix, given the form of each piece."""
        if len(self._views) > 1 or self._arrays[0] is None or not self._views[0].is_view_of(matrix):
            return None
        table = self._row_addresses(self._arrays)
        constants = {id(form): (form, compat.pack_constants(form)) for form in forms}
        calls = [
            piece.kernel.call(constants[id(form)][1], table[piece.rows], offsets)
            for piece, offsets, form in zip(self._pieces, self._offsets, forms, strict=True)
        ]
        entries = self._zeroed[0], self._ones, (self, table)
        return Recipe(self._views[0], self._arrays[0], calls, [*constants.values()], *entries)

    def _buckets(self, piece: Piece) -> tuple[Any, ...]:
        """The arguments that both functions of positions.c take about a piece's rows."""
        nodes, block = piece.kernel.nodes()[0]
        count = (piece.rows.stop - piece.rows.start) // block
        return count, *self._call.buckets(nodes + 1, count + 1), nodes.shape[1], block

    def _insert_zeros(self, matrix: Any, piece: Piece, rows: tuple[Any, ...]) -> None:
        nodes, block = piece.kernel.nodes()[1]
        columns, error = self._columns[piece.columns], np.zeros(1, np.int32)
        longest = min(len(columns), np.diff(rows[1]).max() * nodes.shape[1] * block) + 1
        self._call(
            "insert_zeros",
            *(libpetsc.address("MatSetValues") or 0, matrix.handle, PETSc.InsertMode.ADD),
            *(*rows, self._rows[piece.rows], nodes, nodes.shape[1], block, columns),
            np.full(len(columns) // block, -1, np.int32),
            *(*np.empty((2, longest), np.int32), np.zeros(longest * rows[-1]), error),
        )
        if error[0]:
            raise PETSc.Error(int(error[0]))

    def _local(self, numbers: np.ndarray) -> np.ndarray:
        """The local number of global columns, or one past the last for those that have none."""
        order = np.append(np.argsort(self._columns, kind="stable"), len(self._columns))
        known = np.append(self._columns, -1)[order]
        found = np.searchsorted(known[:-1], numbers)
        return np.where(known[found] == numbers, order[found], order[-1]).astype(np.int32)

    def _couple_ghosts(self) -> tuple[np.ndarray, np.ndarray]:
        """The pattern of the ghost rows."""
        if not len(self._ghosts):
            return np.zeros(1, np.int32), np.zeros(0, np.int32)
        width, keys = len(self._columns) or 1, [np.zeros(0, np.int64)]
        number = np.full(len(self._rows), -1)
        number[self._ghosts] = np.arange(len(self._ghosts))
        for kernel, rows, columns in self._pieces:
            (down, height), (across, block) = kernel.nodes()
            ghost = np.append(number[rows][::height], -1)[down]
            entity, i = np.nonzero(ghost >= 0)
            others = across[entity].astype(np.int64)
            pairs = np.unique((ghost[entity, i, None] * width + others * block)[others >= 0])
            components = np.arange(height)[:, None] * width + np.arange(block) + columns.start
            keys.append((pairs[:, None] + components.ravel()).ravel())
        row, column = np.divmod(np.unique(np.concatenate(keys)), width)
        starts = np.searchsorted(row, np.arange(len(self._ghosts) + 1))
        return starts.astype(np.int32), column.astype(np.int32)

    def _patterns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each array: where its rows start, and the local column of each entry."""
        return [*(aij.pattern(*half) for half in self._halves), self._ghost_pattern]

    def _rows_of_arrays(self) -> list[np.ndarray]:
        return [*(self._owned for _ in self._halves), self._ghosts]

    def _by_half(self, per_array: list[np.ndarray], kind: type) -> np.ndarray:
        """A value for each row of each array, as [local row][half]."""
        table: np.ndarray = np.zeros((len(self._rows), 2), kind)
        for half, values in enumerate(per_array[:-1]):
            table[self._owned, half] = values
        table[self._ghosts, 0] = per_array[-1]
        return table

    def _row_addresses(self, arrays: list[np.ndarray]) -> np.ndarray:
        pairs = zip(arrays, self._starts, strict=True)
        places = [a.ctypes.data + a.itemsize * s[:-1].astype(np.int64) for a, s in pairs]
        return self._by_half(places, np.int64)

    def _locate(self, patterns: list[tuple[np.ndarray, np.ndarray]], buckets: list[Any]) -> bool:
        addresses = self._row_addresses([columns for _, columns in patterns])
        lengths = self._by_half([np.diff(starts) for starts in self._starts], np.int32)
        failed, count = np.zeros(1, np.int32), len(self._columns) + 1
        self._offsets = []
        for (kernel, rows, columns), sorted_rows in zip(self._pieces, buckets, strict=True):
            (down, _), (across, block) = kernel.nodes()
            self._offsets.append(np.zeros(down.size * across.shape[1], np.uint16))
            self._call(
                "locate",
                *(*sorted_rows, addresses[rows], lengths[rows]),
                *(across, across.shape[1], block, columns.start),
                *(np.full(count, -1, np.int32), np.zeros(count, np.uint16)),
                *(self._offsets[-1], failed),
            )
        return not failed[0]
