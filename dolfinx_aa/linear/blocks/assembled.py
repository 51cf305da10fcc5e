"""Blocks cut from the user's matrix, for a Jacobian that has no tangent kernels."""

from itertools import product
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.blocks.base import Blocks, constrain, is_high
from dolfinx_aa.problem.linearisation import Linearisation


class AssembledBlocks(Blocks):
    """The coarse matrices are Galerkin products."""

    fills_matrix = True

    def _assemble(self, jacobian: Linearisation, with_coarse: bool) -> None:
        given = jacobian.matrix()
        if given.getType() not in ("seqaij", "mpiaij", "nest"):
            raise Breakdown
        while self.matrices:
            self.matrices.popitem()[1].destroy()
        matrix = given.convert("aij", PETSc.Mat()) if given.getType() == "nest" else given
        indices = [self._indices(matrix, k) for k in range(len(self.spaces))]
        for i, j in product(range(len(indices)), repeat=2):
            block = matrix.createSubMatrix(indices[i], indices[j])
            if block.norm():
                self.matrices[i, j] = block
            else:
                block.destroy()
        for each in [*indices, *([] if matrix is given else [matrix])]:
            each.destroy()
        for k, space in enumerate(self.spaces if with_coarse else ()):
            if is_high(space) and self.has(k, k):
                self._coarsen(k)

    def _indices(self, matrix: Any, k: int) -> Any:
        space = self.spaces[k]
        entries = np.asarray(matrix.getOwnershipRange()[0] + space.nodes.entries, PETSc.IntType)
        indices = PETSc.IS().createGeneral(entries, matrix.comm)
        if space.layout.functions[space.function].x.block_size == space.block:
            indices.setBlockSize(space.block)
        return indices

    def _coarsen(self, k: int) -> None:
        constrain(self.matrices[k, k], self.free[k], self.free[k], is_square=True)
        if k in self.coarse:
            self.coarse.pop(k).destroy()
        self.coarse[k] = self.matrices[k, k].ptap(self.prolongation(k))
