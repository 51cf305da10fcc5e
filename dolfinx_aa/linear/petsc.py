"""PETSc linear solves on flat arrays."""

import zlib
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import compat, libpetsc
from dolfinx_aa.collective import Collective
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.problem.callbacks import diagonal_of, read, times, write
from dolfinx_aa.problem.problem import Problem

# PETSc's codes for a zero pivot in LU or Cholesky, a failed package, and no convergence.
_NUMERICAL_ERRORS = (71, 81, 76, 82, 91)
_NOT_SUPPORTED = 56
_KspReason = PETSc.KSP.ConvergedReason
_LEAVES_A_STEP = _KspReason.DIVERGED_MAX_IT, _KspReason.DIVERGED_BREAKDOWN


def raise_as_breakdown(error: Any, transpose: bool = False) -> NoReturn:
    """Raise a PETSc error as it is, unless it is numerical or refuses a transpose."""
    if error.ierr in _NUMERICAL_ERRORS or (transpose and error.ierr == _NOT_SUPPORTED):
        if libpetsc.has("HYPRE_ClearAllErrors"):  # or every later call of hypre's would fail too
            libpetsc.call("HYPRE_ClearAllErrors")
        raise Breakdown from error
    raise error


def require_diagonal(matrix: Any) -> None:
    """Break down on all ranks if a smoother could not divide by it. Hypre would on one alone."""
    diagonal = diagonal_of(matrix)
    if matrix.comm.tompi4py().allreduce(not (diagonal.all() and np.isfinite(diagonal).all())):
        raise Breakdown


def use_pivoting_lu(pc: Any) -> None:
    """LU by a package that pivots, if PETSc has one."""
    pc.setType("lu")
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            pc.setFactorSolverType(package)
            break


def set_field_splits(pc: Any, matrix: Any, splits: list[np.ndarray]) -> None:
    """Give a field split these owned entries, under the names 0, 1 and so on."""
    first = matrix.getOwnershipRange()[0]
    for number, entries in enumerate(splits):
        indices = PETSc.IS().createGeneral((first + entries).astype(PETSc.IntType), matrix.comm)
        pc.setFieldSplitIS((str(number), indices))
        indices.destroy()


def is_symmetric(problem: Problem, matrix: Any) -> bool:
    """Whether the Jacobian's matrix is, outside the Dirichlet rows and columns."""
    return looks_symmetric(problem.ranks, matrix, problem.random_signs())


def looks_symmetric(ranks: Collective, matrix: Any, signs: np.ndarray) -> bool:
    """Whether aᴴ(Ab) = (Aa)ᴴb for two vectors that vanish where these random signs do."""
    first = signs
    second = np.roll(first, 1) * np.abs(first)
    diagonal = np.abs(diagonal_of(matrix))
    scales = np.where(diagonal > 0, diagonal, 1.0) ** -0.5  # or a penalty would hide the rest
    first, second = scales * first, scales * second
    images = times(matrix, first), times(matrix, second)
    asymmetry = abs(ranks.dot(first, images[1]) - ranks.dot(images[0], second))
    return bool(asymmetry <= np.finfo(diagonal.dtype).eps ** 0.6 * ranks.norm(scales * images[0]))


class KspSolve:
    """Solves with a KSP, counts its iterations and turns its failures into `Breakdown`."""

    def __init__(self, template: Any) -> None:
        self._rhs, self._solution = template.duplicate(), template.duplicate()

    def __call__(
        self,
        problem: Problem,
        ksp: Any,
        rhs: np.ndarray,
        must_converge: bool,
        transpose: bool = False,
    ) -> np.ndarray:
        write(self._rhs, rhs)
        self._solution.zeroEntries()
        try:
            (ksp.solveTranspose if transpose else ksp.solve)(self._rhs, self._solution)
        except PETSc.Error as error:
            raise_as_breakdown(error, transpose)
        problem.tally.linear_iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        if reason < 0 and (must_converge or reason not in _LEAVES_A_STEP):
            raise Breakdown
        return read(self._solution)

    def destroy(self) -> None:
        """Free the work vectors."""
        self._rhs.destroy()
        self._solution.destroy()


class FormMatrix:
    """The matrix of a bilinear form, or of blocks of them, kept up to date with their data."""

    def __init__(self, ranks: Collective, form: Any) -> None:
        self._ranks, self._form = ranks, form
        self.matrix = fem.petsc.create_matrix(form)
        self.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._input, self._output = self.matrix.createVecs()
        self._checksum: int | None = None

    def update(self, *other_data: np.ndarray) -> bool:
        """Assemble if the geometry, a coefficient, a constant or ``other_data`` has changed."""
        rows = self._form if isinstance(self._form, (list, tuple)) else [[self._form]]
        arrays = list(other_data)
        for block in (block for row in rows for block in row if block is not None):
            native = block._cpp_object
            arrays += [native.mesh.geometry.x, compat.pack_constants(block)]
            arrays += [w.x.array for w in native.coefficients]
        previous, self._checksum = self._checksum, checksum(arrays)
        if not self._ranks.any(previous != self._checksum):
            return False
        self.matrix.zeroEntries()
        fem.petsc.assemble_matrix(self.matrix, self._form)
        self.matrix.assemble()
        return True

    def constrain(self, owned_rows: np.ndarray) -> None:
        """Make these rows and columns those of the identity."""
        first = self.matrix.getOwnershipRange()[0]
        self.matrix.zeroRowsColumns((first + owned_rows).astype(PETSc.IntType), 1.0)

    def diagonal(self) -> np.ndarray:
        """The owned part of the diagonal."""
        self.matrix.getDiagonal(self._output)
        return read(self._output)

    def times(self, values: np.ndarray) -> np.ndarray:
        """The product with a flat array."""
        write(self._input, values)
        self.matrix.mult(self._input, self._output)
        return read(self._output)

    def solver(self) -> KspSolve:
        """Work space for solves with this matrix."""
        return KspSolve(self._input)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._input, self._output, self.matrix):
            item.destroy()


def checksum(arrays: list[np.ndarray]) -> int:
    """A number that changes when the arrays do."""
    value = 0
    for array in arrays:
        value = zlib.crc32(np.ascontiguousarray(array).ravel().data, value)
    return value
