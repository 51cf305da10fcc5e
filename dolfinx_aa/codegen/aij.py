"""The arrays inside PETSc's AIJ matrices, which petsc4py does not give out."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.libpetsc import Handle, bound, call, get

_REWINDS = "dolfinx_aa_rewinds"


def is_handled(matrix: Any) -> bool:
    """Whether a matrix keeps doubles in plain AIJ arrays, with 32-bit indices."""
    is_plain = PETSc.ScalarType is np.float64 and PETSc.IntType is np.int32
    return is_plain and matrix.getType() in ("seqaij", "mpiaij")


def identity(matrix: Any) -> tuple[int, int]:
    """Numbers that change with the object, and with its pattern."""
    (number,) = get("PetscObjectGetId", matrix, ctypes.c_int64)
    return number, get("MatGetNonzeroState", matrix, ctypes.c_int64)[0]


def version(matrix: Any) -> tuple[int, ...]:
    """Numbers that change with the object, and with any of its entries."""
    return matrix.id, matrix.stateGet(), matrix.getAttr(_REWINDS) or 0


def rewind(matrix: Any, state: int) -> None:
    """Hide changes from PETSc, which will count the same states again, but not from `version`."""
    matrix.setAttr(_REWINDS, (matrix.getAttr(_REWINDS) or 0) + 1)
    matrix.stateSet(state)


def halves(matrix: Any) -> list[tuple[Handle, np.ndarray]]:
    """The sequential matrices of an assembled one, each with the global number of its columns."""
    owned = np.arange(*matrix.getOwnershipRangeColumn(), dtype=np.int32)
    if matrix.getType() == "seqaij":
        return [(Handle(matrix.handle), owned)]
    near, far, numbers = map(Handle, get("MatMPIAIJGetSeqAIJ", matrix, Handle, Handle, Handle))
    count = get("MatGetSize", far, ctypes.c_int32, ctypes.c_int32)[1]
    return [(near, owned), (far, _view(numbers.value, count, np.int32).copy())]


def pattern(half: Handle, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row starts, and ``names`` of the column of each entry."""
    with _rows(half) as (starts, columns):
        return starts.copy(), names[columns]


class Sequential:
    """The values of a sequential matrix, for as long as its pattern stays.

    Its calls into PETSc are made ready once, as they are much of a small assembly.
    """

    def __init__(self, matrix: Any) -> None:
        self._handle = handle = matrix if isinstance(matrix, Handle) else Handle(matrix.handle)
        self._pointer, self._address, self._identity = Handle(), -1, identity(handle)
        self._calls = [
            bound(f"MatSeqAIJ{name}", handle, ctypes.byref(self._pointer))
            for name in ("GetArrayRead", "RestoreArrayRead", "GetArray", "RestoreArray")
        ]
        self._id, self._state = ctypes.c_int64(), ctypes.c_int64()
        self._get_id = bound("PetscObjectGetId", handle, ctypes.byref(self._id))
        self._get_state = bound("MatGetNonzeroState", handle, ctypes.byref(self._state))
        with _rows(handle) as (starts, _):
            self._values, self._count = np.zeros(0), int(starts[-1])

    def is_view_of(self, matrix: Any) -> bool:
        """Whether this is still that matrix."""
        if matrix.handle != self._handle.value or self._get_id() or self._get_state():
            return False
        return (self._id.value, self._state.value) == self._identity

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each row starts, and the column of each entry."""
        with _rows(self._handle) as (starts, columns):
            return starts.copy(), columns.copy()

    def values(self, to_write: bool = False) -> np.ndarray:
        """A view, which is the same object while PETSc keeps them in the same place."""
        take, give_back = self._calls[2:] if to_write else self._calls[:2]
        code = take()
        address = self._pointer.value or 0
        if code := code or give_back():  # which tells PETSc that they change
            raise PETSc.Error(code)
        if address != self._address:
            self._address, self._values = address, _view(address, self._count, np.float64)
        return self._values


def entries(matrix: Any) -> np.ndarray:
    """A copy of the values in this rank's rows of an assembled matrix, in PETSc's order."""
    return np.concatenate([Sequential(half).values() for half, _ in halves(matrix)])


def holds_only_zeros(matrix: Any) -> bool:
    """Whether this rank's rows of an assembled AIJ matrix do; False for any other."""
    if not is_handled(matrix):
        return False
    if matrix.getType() == "seqaij":
        return matrix.norm(PETSc.NormType.INFINITY) == 0
    return not any(Sequential(half).values().any() for half, _ in halves(matrix))


@contextmanager
def _rows(half: Handle) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rows, starts, columns, done = ctypes.c_int32(), Handle(), Handle(), ctypes.c_int()
    arguments = half, 0, 0, 0, *map(ctypes.byref, (rows, starts, columns, done))
    call("MatGetRowIJ", *arguments)
    try:
        first = _view(starts.value, rows.value + 1, np.int32)
        yield first, _view(columns.value, first[-1], np.int32)
    finally:
        call("MatRestoreRowIJ", *arguments)


def _view(address: int | None, count: int, kind: Any) -> np.ndarray:
    if not address or not count:
        return np.zeros(count, kind)
    size = int(count) * np.dtype(kind).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), kind)
