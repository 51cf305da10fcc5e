"""A Jacobian's entries in this rank's rows, with its pattern whenever that is new."""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.problem.constraints import NO_CONSTRAINTS, Constraints


class Entries:
    """Reads the user's matrix. Its methods are collective."""

    def __init__(self) -> None:
        self._identity: object = None
        self._constraints = NO_CONSTRAINTS
        self._counts: list[int] = []

    def forget(self) -> None:
        """Give the pattern again at the next reading."""
        self._identity = None

    def read(
        self, ranks: Collective, matrix: Any, constraints: Constraints = NO_CONSTRAINTS
    ) -> tuple[np.ndarray, Pattern | None]:
        """The values, on one rank not a copy; and the pattern unless it is that of the last."""
        kind, pattern = matrix.getType(), None
        if kind not in ("seqaij", "mpiaij") or matrix.getNullSpace().handle:
            raise Breakdown
        blocks = [libpetsc.Handle(matrix.handle)]
        if kind == "mpiaij":  # the owned columns, and the others
            found = libpetsc.get("MatMPIAIJGetSeqAIJ", matrix, *[libpetsc.Handle] * 3)
            blocks = [libpetsc.Handle(block) for block in found[:2]]
        getters = "PetscObjectGetId", "MatGetNonzeroState"
        identity = [libpetsc.get(getter, matrix, ctypes.c_int64) for getter in getters]
        if ranks.any(self._has_changed(identity, constraints)):
            starts, columns, _ = matrix.getValuesCSR()
            begin, end = matrix.getOwnershipRange()
            rows = np.repeat(np.arange(begin, end, dtype=np.int32), np.diff(starts))
            self._counts = [len(rows)]
            if kind == "mpiaij":
                owned = (begin <= columns) & (columns < end)
                rows, columns = (np.append(a[owned], a[~owned]) for a in (rows, columns))
                self._counts = [int(owned.sum()), int((~owned).sum())]
            is_free = constraints.free_mask(end - begin)
            pattern = Pattern(rows, columns.astype(np.int32, copy=False), is_free)
        parts = list(map(_stored_values, blocks, self._counts))
        return np.concatenate(parts) if parts[1:] else parts[0], pattern

    def _has_changed(self, identity: object, constraints: Constraints) -> bool:
        same = identity == self._identity and constraints.has_rows_of(self._constraints)
        self._identity = identity
        self._constraints = constraints
        return not same


def _stored_values(block: Any, count: int) -> np.ndarray:
    """A view of a sequential matrix's entries, which holds until the matrix next changes."""
    if not count:
        return np.empty(0, PETSc.ScalarType)
    pointer = libpetsc.Handle()
    libpetsc.call("MatSeqAIJGetArrayRead", block, ctypes.byref(pointer))
    size = count * np.dtype(PETSc.ScalarType).itemsize
    memory = (ctypes.c_char * size).from_address(pointer.value or 0)
    libpetsc.call("MatSeqAIJRestoreArrayRead", block, ctypes.byref(pointer))
    return np.frombuffer(memory, PETSc.ScalarType)
