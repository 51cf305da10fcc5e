"""Fused assembly of a Jacobian or its diagonal.

These only ever stand in for P, so they can change the iteration count and never the answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.check import Assembly, require_agreement
from dolfinx_aa.codegen.emitter import SLICE, Target
from dolfinx_aa.codegen.faults import guarded
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.codegen.spaces import dofs_on
from dolfinx_aa.codegen.tensors import ElementMatrices
from dolfinx_aa.codegen.vector import agreed_integrals
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native

SOURCES = "codegen/sparse.c", "linear/fused_krylov.c"
_SORTED_ROWS = 512
_CHECKED_ENTRIES = 2000  # of element matrices, for each integral and rank
_FEWEST_CHECKED = 8  # entities


class FusedForm:
    """All integrals of a bilinear form on one space, fused. Construction is collective.

    Raises:
        Unsupported: Some integral cannot be fused, or the diagonal is not the stock assembler's.
            The kernels of a "matrix" are checked by `FusedMatrix`, which has their pattern.
    """

    def __init__(self, ranks: Collective, form: Any, target: Target) -> None:
        self.form = form
        with guarded(ranks) as ranks:
            self.integrals = agreed_integrals(ranks, form)
            self.kernels = all_of(partial(Kernel, ranks, form, i, target) for i in self.integrals)
            if target == "diagonal":
                self._check_diagonal(_Sample(ranks, self, target))

    def add_to(self, out: np.ndarray, *pattern: np.ndarray) -> None:
        """Add this rank's contributions to ``out``."""
        constants = compat.pack_constants(self.form)
        for kernel in self.kernels:
            kernel.add_to(out, constants, *pattern)

    @staticmethod
    def _check_diagonal(sample: "_Sample") -> None:
        out = np.zeros(sample.rows.max(initial=0) + 1)

        def fused(constants: np.ndarray) -> np.ndarray:
            out[sample.rows] = 0.0
            sample.add_to(out, constants)
            return out[sample.rows]

        sample.require_row_sums(np.equal, fused, np.float64)


class FusedMatrix:
    """What this rank's cells add to a Jacobian, in its owned and ghost rows. No messages are sent.

    It is kept in single precision, which is ample for a few digits and halves the memory traffic.
    Construction is collective.

    Attributes:
        values: The entries, with zeros for padding.
        native: The functions of `SOURCES`.

    Raises:
        Unsupported: It is too large, or its entries are not the stock assembler's.
    """

    def __init__(self, ranks: Collective, fused: FusedForm) -> None:
        self._fused = fused
        with guarded(ranks) as ranks:
            self._lay_out(ranks)
            self._check(_Sample(ranks, fused, "matrix"))

    def _lay_out(self, ranks: Collective) -> None:
        self.native = Native(ranks, *SOURCES)
        space = compat.spaces(self._fused.form)[0]
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        dofmap, nodes = space.dofmap.map(), index_map.size_local + index_map.num_ghosts
        width, self.size = dofmap.shape[1], nodes * block
        if ranks.any(dofmap.size * width + nodes >= 2**31):
            raise Unsupported("the matrix is too large for 32-bit indices")

        first, where = self.native.buckets(dofmap, nodes)
        self._offsets = np.empty(dofmap.size * width, np.uint16)
        neighbours = np.empty(self._offsets.size + nodes + 1, np.int32)  # unused pages cost nothing
        seen, starts = np.full(nodes, -1, np.int32), np.zeros(nodes + 1, np.int32)
        self.native(
            "couple", nodes, width, dofmap, first, where, seen, starts, neighbours, self._offsets
        )

        self._lengths = lengths = np.zeros(-(-self.size // SLICE) * SLICE, np.int64)
        lengths[: self.size] = np.repeat(np.diff(starts) * block, block)
        # Nearby rows of like length share a slice, so that little of it is padding.
        self._rows = np.lexsort((lengths, np.arange(lengths.size) // _SORTED_ROWS)).astype(np.int32)
        ends = np.append(0, np.cumsum(SLICE * lengths[self._rows].reshape(-1, SLICE).max(axis=1)))
        if ranks.any(ends[-1] >= 2**31 or lengths.max(initial=0) >= 2**16):
            raise Unsupported("the matrix or one of its rows is too large")
        self._slice_starts = ends.astype(np.int32)
        self._row_starts = np.empty_like(self._rows)
        self._row_starts[self._rows] = (ends[:-1, None] + np.arange(SLICE)).ravel()
        self._diagonal = self._row_starts[: self.size] + SLICE * np.tile(np.arange(block), nodes)
        self._columns, self.values = np.zeros(ends[-1], np.int32), np.zeros(ends[-1], np.float32)
        self.native("fill", nodes, block, starts, neighbours, self._row_starts, self._columns)
        self._product = np.zeros(lengths.size, np.float32)

    def assemble(self) -> None:
        """Assemble at the present state."""
        self.values.fill(0.0)
        self._fused.add_to(self.values, self._row_starts, self._offsets)

    def diagonal(self) -> np.ndarray:
        """This rank's share of the diagonal."""
        return self.values[self._diagonal]

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a local single-precision vector. The next call overwrites it."""
        arrays = self._slice_starts, self._rows, self._columns, self.values, x, self._product
        self.native("multiply", len(self._slice_starts) - 1, *arrays)
        return self._product[: self.size]

    def _check(self, sample: "_Sample") -> None:
        """Compare the product with an irregular vector, in the sample's rows alone."""
        lengths = self._lengths[sample.rows]
        owners = np.repeat(np.arange(len(lengths)), lengths)
        offsets = np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
        places = self._row_starts[sample.rows][owners] + SLICE * offsets
        weights = np.cos(self._columns[places])

        def fused(constants: np.ndarray) -> np.ndarray:
            sample.add_to(self.values, constants, self._row_starts, self._offsets)
            products = weights * self.values[places]
            self.values[places] = 0.0
            return np.bincount(owners, products, len(lengths))

        sample.require_row_sums(lambda _, columns: np.cos(columns), fused, np.float32)


class _Sample:
    """A fused form on a few entities, beside the stock kernels. All is collective.

    Attributes:
        rows: The local rows that they add to, in order.
    """

    def __init__(self, ranks: Collective, fused: FusedForm, target: Target) -> None:
        self._ranks, self._form = ranks, fused.form
        native = fused.form._cpp_object
        dofmap = native.function_spaces[0].dofmap
        entries = (dofmap.dof_layout.num_dofs * dofmap.bs) ** 2
        count = max(_FEWEST_CHECKED, _CHECKED_ENTRIES // entries)
        self._integrals = [integral.sample(count) for integral in fused.integrals]
        self._kernels = [Kernel(ranks, fused.form, i, target) for i in self._integrals]
        self._stock = [ElementMatrices(fused.form, i) for i in self._integrals]
        self.rows = dofs_on(native.function_spaces[0], native.mesh, self._integrals)

    def add_to(self, out: np.ndarray, constants: np.ndarray, *pattern: np.ndarray) -> None:
        for kernel in self._kernels:
            kernel.add_to(out, constants, *pattern)

    def require_row_sums(
        self,
        weight: Callable[[np.ndarray, np.ndarray], np.ndarray],
        fused: Assembly,
        precision: type[np.floating],
    ) -> None:
        """Raise `Unsupported` unless ``fused`` gives Σⱼ weight(i, j)·Aᵢⱼ for each of `rows`."""
        weights = [weight(each.dofs[:, :, None], each.dofs[:, None, :]) for each in self._stock]
        places = [np.searchsorted(self.rows, each.dofs.ravel()) for each in self._stock]

        def stock(constants: np.ndarray) -> np.ndarray:
            sums = np.zeros(len(self.rows))
            for matrices, factors, rows in zip(self._stock, weights, places, strict=True):
                terms = (factors * matrices(constants)).sum(axis=2)
                sums += np.bincount(rows, terms.ravel(), len(sums))
            return sums

        require_agreement(self._ranks, self._form, self._integrals, stock, fused, precision)
