"""What a preconditioner may ask of the Jacobian's blocks."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dolfinx_aa.linear.blocks.subspaces import Subspace
from dolfinx_aa.problem.callbacks import diagonal_of, times
from dolfinx_aa.problem.linearisation import Linearisation

Place = tuple[int, int]
"""The numbers of a block's test and trial subspace."""


class Blocks(ABC):
    """Blocks are zero in the Dirichlet rows and columns, and vectors in those entries.

    All methods are collective.

    Attributes:
        spaces: The subspaces.
        free: For each, 1 in the entries that are solved for, and else 0.
        matrices: The blocks that are PETSc matrices. Any whose spaces are not both `is_high` is.
        coarse: For each subspace that `is_high`, its own block at degree one.
    """

    fills_matrix: bool

    def __init__(self, spaces: list[Subspace]) -> None:
        self.spaces = spaces
        self.free: list[np.ndarray] = []
        self.matrices: dict[Place, Any] = {}
        self.coarse: dict[int, Any] = {}
        self._prolongations: dict[int, Any] = {}
        self._masses: dict[int, Any] = {}

    def update(self, jacobian: Linearisation, with_coarse: bool) -> None:
        """Take a new Jacobian. `coarse` is brought up to date only if that is asked for."""
        problem = jacobian.problem
        is_free = problem.constraints.free_mask(problem.layout.size)
        self.free = [is_free[space.nodes.entries] for space in self.spaces]
        self._assemble(jacobian, with_coarse)
        for (i, j), matrix in self.matrices.items():
            constrain(matrix, self.free[i], self.free[j], is_square=i == j)
        for k, matrix in self.coarse.items() if with_coarse else ():
            free = is_free[self.spaces[k].linear.nodes.entries]
            constrain(matrix, free, free, is_square=True)

    def has(self, i: int, j: int) -> bool:
        """Whether a block may be other than zero."""
        return (i, j) in self.matrices

    def times(self, i: int, j: int, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Block (i, j) of the Jacobian, or of its transpose, times x, as a new array."""
        return times(self.matrices[(j, i) if transpose else (i, j)], x, transpose)

    def roughly_times(self, k: int, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The same for a subspace's own block, as far as a smoother needs it."""
        return self.times(k, k, x, transpose)

    def product(self, jacobian: Linearisation, vector: np.ndarray) -> np.ndarray:
        """As `LinearSolver.product`."""
        return jacobian.apply(vector)

    def diagonal(self, k: int) -> np.ndarray:
        """That of a subspace's own block. Its Dirichlet entries mean nothing."""
        if (k, k) not in self.matrices:
            return np.zeros(len(self.free[k]))
        return diagonal_of(self.matrices[k, k])

    def prolongation(self, k: int) -> Any:
        """From a subspace's degree one."""
        if k not in self._prolongations:
            self._prolongations[k] = self.spaces[k].prolongation()
        return self._prolongations[k]

    def unit_mass(self, k: int) -> Any:
        """A subspace's mass matrix on the first geometry, scaled to ones on its diagonal."""
        if k not in self._masses:
            self._masses[k] = self.spaces[k].unit_mass()
        return self._masses[k]

    def destroy(self) -> None:
        """Free PETSc objects."""
        for matrices in (self.matrices, self.coarse, self._prolongations, self._masses):
            while matrices:
                matrices.popitem()[1].destroy()

    @abstractmethod
    def _assemble(self, jacobian: Linearisation, with_coarse: bool) -> None: ...


def is_high(space: Subspace) -> bool:
    """Whether a subspace has a coarse level of degree one."""
    return space.element.degree > 1 and not space.element.discontinuous


def constrain(matrix: Any, rows: np.ndarray, columns: np.ndarray, is_square: bool) -> None:
    """Keep only these free rows and columns, and in a square block the whole diagonal."""
    right, left = matrix.createVecs()
    kept = diagonal_of(matrix) * ~rows if is_square else None
    left.array, right.array = rows, columns
    matrix.diagonalScale(left, right)
    if kept is not None:
        left.array = kept
        matrix.setDiagonal(left, addv=True)
    left.destroy()
    right.destroy()
