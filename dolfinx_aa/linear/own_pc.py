"""A PETSc preconditioner with options of our own, on flat arrays."""

import itertools
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.petsc import raise_as_breakdown, require_diagonal
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.problem.callbacks import read, write

_numbers = itertools.count()


def new_prefix() -> str:
    """One that no other solver has."""
    return f"aa{next(_numbers)}_"


class OwnPc:
    """It changes only when it is set up, whatever becomes of its matrix. All is collective."""

    def __init__(self, comm: Any, options: dict[str, Any]) -> None:
        prefix = new_prefix()
        self._options = {prefix + key: value for key, value in options.items()}
        self._comm = comm
        self._pc = PETSc.PC().create(comm)
        self._pc.setOptionsPrefix(prefix)
        with petsc_options_set(self._options):
            self._pc.setFromOptions()
        self._vectors: list[Any] = []
        self._sign = 1.0

    def set_up(self, matrix: Any) -> None:
        """Build it from a matrix, or raise `Breakdown`."""
        pc = self._pc
        if pc.getType() == "hypre":
            require_diagonal(matrix)
        self._vectors = self._vectors or list(matrix.createVecs())
        pc.setReusePreconditioner(False)
        pc.setOperators(matrix)
        try:
            with petsc_options_set(self._options):  # nested solvers read theirs only now
                pc.setUp()
                failure = self._set_up_inner()
        except PETSc.Error as error:
            raise_as_breakdown(error)
        pc.setReusePreconditioner(True)
        if self._comm.allreduce(abs(failure or pc.getFailedReason())):
            raise Breakdown

    def set_up_on_copy(self, matrix: Any, modes: Any = None) -> None:
        """The same on an AIJ copy with a positive diagonal, as multigrid and MUMPS want it.

        Args:
            matrix: The matrix.
            modes: Its near null space, which this takes over.
        """
        copy = matrix.convert("aij", PETSc.Mat())
        diagonal = copy.getDiagonal()
        self._sign = -1.0 if diagonal.sum() < 0 else 1.0
        diagonal.destroy()
        copy.scale(self._sign)
        if modes is not None:
            copy.setNearNullSpace(modes)
            modes.destroy()
        try:
            self.set_up(copy)
        finally:
            copy.destroy()

    def apply(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """It, or its transpose, on an array."""
        x, b = self._vectors
        write(b, rhs)
        try:
            (self._pc.applyTranspose if transpose else self._pc.apply)(b, x)
        except PETSc.Error as error:
            raise_as_breakdown(error, transpose)
        return self._sign * read(x)

    def destroy(self) -> None:
        """Free PETSc objects."""
        for item in (self._pc, *self._vectors):
            item.destroy()

    def _set_up_inner(self) -> int:
        """Set up the solvers inside it. Not zero if that has failed on this rank."""
        self._pc.setUpOnBlocks()
        return 0
