"""The Jacobian plus a lumped mass: that of an implicit step in pseudo-time."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear import lumping
from dolfinx_aa.problem.callbacks import diagonal_of
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem


class Shifted(Linearisation):
    """A Jacobian whose matrix `Shift` has changed, so that no kernel may stand in for it."""

    __slots__ = ()

    def action(self) -> None:
        """There is no matrix-free form."""


class Shift:
    """Adds to the diagonals of the user's matrices, which have just been assembled. Collective."""

    def __init__(self, matrices: list[Any]) -> None:
        self._blocks = [block for matrix in matrices for block in _diagonal_blocks(matrix)]
        self._own = [diagonal_of(block) for block, _ in self._blocks]
        self._rows: np.ndarray | None = None

    def set(self, values: np.ndarray | None) -> None:
        """Replace the last shift. Rows with none are left alone, as they may have no entry."""
        if values is None and self._rows is None:
            return
        rows = self._rows if values is None else values != 0
        assert rows is not None
        for (block, part), own in zip(self._blocks, self._own, strict=True):
            diagonal = own if values is None else own + values[part]
            local = np.flatnonzero(rows[part])
            indices = (block.getOwnershipRange()[0] + local).astype(PETSc.IntType)[:, None]
            block.setValuesRCV(indices, indices, diagonal[local, None])
            block.assemble()
        self._rows = None if values is None else rows


def pseudo_mass(problem: Problem, diagonal: np.ndarray) -> np.ndarray:
    """The lumped mass, with the sign and the typical size of the Jacobian's diagonal in each field.

    A field with no diagonal, such as a pressure, is a constraint and gets none.
    """
    layout = problem.layout
    mass = lumping.lump_nodal(layout).diagonal if lumping.is_nodal(layout) else np.ones(layout.size)
    ratios = problem.constraints.fill(np.nan_to_num(diagonal.real / mass, posinf=0, neginf=0))
    counts = ratios != 0
    # A geometric mean, as a few rows with a penalty would outweigh all others.
    terms = counts * 1.0, np.log(np.where(counts, np.abs(ratios), 1)), np.sign(ratios)
    sums = problem.ranks.sum(np.concatenate([layout.local_sums(each) for each in terms]))
    count, logarithm, votes = sums.reshape(len(terms), -1)
    scales = np.where(count > 0, np.copysign(np.exp(logarithm / np.maximum(count, 1)), votes), 0)
    return problem.constraints.fill(mass * layout.spread(scales))


def _diagonal_blocks(matrix: Any) -> list[tuple[Any, slice]]:
    """The matrix, or the blocks on a nest's diagonal, with their owned rows."""
    if matrix.getType() != "nest":
        return [(matrix, slice(None))]
    blocks, start = [], 0
    for index, rows in enumerate(matrix.getNestISs()[0]):
        if block := matrix.getNestSubMatrix(index, index):
            blocks.append((block, slice(start, start + rows.getLocalSize())))
        start += rows.getLocalSize()
    return blocks
