"""PETSc matrices between subspaces, filled from the tangent's factors."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.codegen.factors import Contraction, Term, outer
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linear.blocks.subspaces import Ghosted, Subspace

SOURCE = "linear/blocks/cell_matrix.c"

ByComponent = dict[tuple[int, int], list[Term]]
"""Terms by their test and trial component."""


class CellMatrix:
    """Sums a rank's cells by itself, and hands PETSc each entry once, which is quicker.

    Construction and `finish` are collective.

    Attributes:
        matrix: PETSc's. It belongs to the caller.
    """

    def __init__(self, native: Native, test: Subspace, trial: Subspace) -> None:
        rows, across = test.nodes.cells, trial.nodes.cells
        self._native, self._test, self._trial = native, test, trial
        self._starts = np.zeros(len(test.nodes.numbers) + 1, np.int32)
        buckets = native.buckets(rows, len(test.nodes.numbers))
        given = len(test.nodes.numbers), *buckets, rows.shape[1], across, across.shape[1]
        seen = np.full((2, len(trial.nodes.numbers)), -1, np.int32)
        native("list_neighbours", *given, seen[0], self._starts, 0)
        self._columns = np.empty(self._starts[-1], np.int32)
        native("list_neighbours", *given, seen[1], self._starts, self._columns)
        self._places = np.empty(rows.size * across.shape[1], np.uint16)
        cells = len(rows), rows, rows.shape[1], across, across.shape[1]
        native("locate_pairs", *cells, self._starts, self._columns, self._places)
        self._pattern = native.struct(
            "Pattern",
            height=rows.shape[1],
            width=across.shape[1],
            block_size=test.block * trial.block,
            rows=rows,
            starts=self._starts,
            places=self._places,
        )
        self._values = np.zeros(0)
        self.matrix = self._create()
        # PETSc sets this only on ranks that have rows, and the others would then hang.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)

    def begin(self) -> None:
        """Start from zero."""
        self._values = np.zeros(len(self._columns) * self._test.block * self._trial.block)

    def add(self, cells: np.ndarray, components: np.ndarray, parts: np.ndarray) -> None:
        """Add the cells' matrices, given as [pair of components][cell][entry]."""
        entries = components @ (self._trial.block, 1)
        given = len(cells), np.ascontiguousarray(cells), len(parts), entries, parts
        self._native("add_cells", self._pattern, *given, self._values)

    def finish(self) -> None:
        """Make `matrix` the sum of what all ranks have added."""
        if self.matrix.assembled:
            self.matrix.zeroEntries()
        columns = self._trial.nodes.numbers[self._columns]
        rows = self._test.nodes.numbers
        if len(rows):
            self.matrix.setValuesBlockedIJV(self._starts, columns, self._values, True, rows)
        self._values = np.zeros(0)
        self.matrix.assemble()

    def _create(self) -> Any:
        test, trial = self._test, self._trial
        owned, comm = trial.nodes.owned, test.mesh.comm
        near = np.diff(np.append(0, np.cumsum(self._columns < owned))[self._starts])
        counts = np.column_stack([near, np.diff(self._starts) - near])
        counts[test.nodes.owned :] = counts[test.nodes.owned :].sum(axis=1, keepdims=True)
        ghosted = Ghosted(test, 2)  # a ghost row's columns may be of either kind to its owner
        ghosted.array[: counts.size] = counts.ravel()
        most = owned, test.layout.ranks.total(owned) - owned
        lengths = np.minimum(ghosted.summed().reshape(-1, 2), most).astype(PETSc.IntType).T
        ghosted.destroy()
        sizes = [(len(space.nodes.entries), None) for space in (test, trial)]
        if test.block == trial.block > 1:
            return PETSc.Mat().createBAIJ(sizes, test.block, tuple(lengths), comm=comm)
        lengths = trial.block * lengths.repeat(test.block, axis=1)
        return PETSc.Mat().createAIJ(sizes, (test.block, trial.block), tuple(lengths), comm=comm)


class CellTerms:
    """Some terms of such a matrix, with the bases of either side times an embedding."""

    def __init__(
        self, matrix: CellMatrix, terms: ByComponent, embedding: np.ndarray | None = None
    ) -> None:
        def table(term: Term) -> np.ndarray:
            if embedding is None:
                return outer(term.test, term.trial)
            return outer(term.test @ embedding, term.trial @ embedding)

        self._matrix = matrix
        self._components = np.array(list(terms), np.int64)
        self._parts = [Contraction((term, table(term)) for term in own) for own in terms.values()]

    def add(self, cells: np.ndarray, factors: np.ndarray) -> None:
        """Those of these cells."""
        self._matrix.add(cells, self._components, np.array([part(factors) for part in self._parts]))
