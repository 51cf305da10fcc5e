"""Fused assembly of a Jacobian or its diagonal.

These only ever stand in for P, so they can change the iteration count and never the answer.
"""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.fused import Unsupported, compiler
from dolfinx_aa.fused.emitter import Target
from dolfinx_aa.fused.kernel import Kernel
from dolfinx_aa.fused.vector import agreed_integrals


class FusedForm:
    """All integrals of a bilinear form on one space, fused. Construction is collective.

    Raises:
        Unsupported: Some integral cannot be fused.
    """

    def __init__(self, ranks: Collective, form: Any, target: Target) -> None:
        self.form = form
        self.kernels = [Kernel(ranks, form, i, target) for i in agreed_integrals(ranks, form)]

    def add_to(self, out: np.ndarray, *pattern: np.ndarray) -> None:
        """Add this rank's contributions to ``out``."""
        constants = compat.pack_constants(self.form)
        for kernel in self.kernels:
            kernel.add_to(out, constants, *pattern)


class FusedMatrix:
    """A Jacobian kept as each rank's own cells contribute it, so assembly sends no messages.

    Attributes:
        matrix: The PETSc operator. It can multiply and give its diagonal.
    """

    def __init__(self, ranks: Collective, fused: FusedForm) -> None:
        self._fused = fused
        space = fused.form.function_spaces[0]
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        nodes = index_map.size_local + index_map.num_ghosts
        self._starts, columns, self._offsets = _pattern(ranks, space.dofmap.map(), nodes, block)
        self._values = np.zeros(len(columns))
        rows = self._starts.astype(PETSc.IntType, copy=False)
        csr = rows, columns.astype(PETSc.IntType, copy=False), self._values
        self._local = PETSc.Mat().createAIJWithArrays(nodes * block, csr, comm=PETSc.COMM_SELF)
        self._local.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix = self._local
        if ranks.size > 1:
            indices = index_map.local_to_global(np.arange(nodes, dtype=np.int32))
            indices = (indices[:, None] * block + np.arange(block)).astype(PETSc.IntType)
            mapping = PETSc.LGMap().create(indices.ravel(), comm=ranks.comm)
            sizes = index_map.size_local * block, index_map.size_global * block
            self.matrix = PETSc.Mat().create(ranks.comm)
            self.matrix.setSizes((sizes, sizes))
            self.matrix.setType("is")
            self.matrix.setLGMap(mapping, mapping)
            self.matrix.setISLocalMat(self._local)
            mapping.destroy()

    def assemble(self, constrained: np.ndarray) -> None:
        """Assemble at the present state, with only a diagonal in the ``constrained`` local rows."""
        self._values.fill(0.0)
        self._fused.add_to(self._values, self._starts, self._offsets)
        self._local.zeroRows(constrained.astype(PETSc.IntType), 1.0)
        self.matrix.assemble()

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.matrix.destroy()
        self._local.destroy()


def _pattern(
    ranks: Collective, dofmap: np.ndarray, nodes: int, block: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row starts, columns, and each cell's offsets in the rows."""
    library = compiler.load(ranks, "pattern", (compiler.SOURCES / "pattern.c").read_text)

    def call(name: str, *arguments: int | np.ndarray) -> int:
        function = getattr(library, name)
        function.restype, function.argtypes = ctypes.c_int64, [ctypes.c_int64] * len(arguments)
        return function(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))

    width = dofmap.shape[1]
    if ranks.any((dofmap.size * width + nodes) * block**2 >= 2**30):
        raise Unsupported("the matrix is too large for 32-bit indices")
    first, where = np.zeros(nodes + 2, np.int32), np.empty(dofmap.size, np.int32)
    call("invert", nodes, dofmap.size, dofmap, first, where)
    starts, offsets = np.zeros(nodes + 1, np.int32), np.empty(dofmap.size * width, np.uint16)
    columns = np.empty(2 * (offsets.size + nodes), np.int32)  # a bound; unused pages cost nothing
    marks = np.full(nodes, -1, np.int32), np.empty(nodes, np.uint16)
    total = call("couple", nodes, width, dofmap, first, where, *marks, starts, columns, offsets)
    if ranks.any(total < 0):
        raise Unsupported("a row of the matrix is too long")
    all_starts = np.zeros(nodes * block + 1, np.int32)
    all_columns = np.empty(total * block**2, np.int32)
    call("unblock", nodes, block, starts, columns, all_starts, all_columns)
    return all_starts, all_columns, offsets
