"""The arrays inside PETSc's AIJ matrices, which petsc4py does not give out."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.libpetsc import Handle, call, get


def is_handled(matrix: Any) -> bool:
    """Whether a matrix keeps doubles in plain AIJ arrays, with 32-bit indices."""
    is_plain = PETSc.ScalarType is np.float64 and PETSc.IntType is np.int32
    return is_plain and matrix.getType() in ("seqaij", "mpiaij")


def identity(matrix: Any) -> tuple[int, int]:
    """Numbers that change with the object, and with its pattern."""
    (number,) = get("PetscObjectGetId", matrix, ctypes.c_int64)
    return number, get("MatGetNonzeroState", matrix, ctypes.c_int64)[0]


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
    rows, starts, columns, done = ctypes.c_int32(), Handle(), Handle(), ctypes.c_int()
    arguments = half, 0, 0, 0, *map(ctypes.byref, (rows, starts, columns, done))
    call("MatGetRowIJ", *arguments)
    try:
        first = _view(starts.value, rows.value + 1, np.int32).copy()
        return first, names[_view(columns.value, first[-1], np.int32)]
    finally:
        call("MatRestoreRowIJ", *arguments)


@contextmanager
def values(parts: list[Handle], sizes: list[int]) -> Iterator[list[np.ndarray]]:
    """The values of sequential matrices, to write in."""
    pointers = [Handle(get("MatSeqAIJGetArray", part, Handle)[0]) for part in parts]
    try:
        yield [_view(p.value, n, np.float64) for p, n in zip(pointers, sizes, strict=True)]
    finally:
        for part, pointer in zip(parts, pointers, strict=True):
            call("MatSeqAIJRestoreArray", part, ctypes.byref(pointer))


def _view(address: int | None, count: int, kind: Any) -> np.ndarray:
    if not address or not count:
        return np.zeros(count, kind)
    size = int(count) * np.dtype(kind).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), kind)
