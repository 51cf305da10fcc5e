"""Calls a function before PETSc next works with a matrix, whoever holds it.

Nearly every function of PETSc's that reads a matrix first sets it up, unless its `preallocated`
flag is set. So the flag is cleared, and the set-up operation replaced. PETSc has no setter for
that flag or for `assembled`. Their places are found on a matrix of our own, and used only if its
behaviour confirms them. Matrix products, and sums of matrices with one pattern, pass the trap by.
"""

import copy
import ctypes
import traceback
from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.codegen import aij

_MATOP_SETUP, _MATOP_GET_DIAGONAL_BLOCK = 29, 32
_ERROR_IN_LIBRARY = 76
_STRIDE, _FURTHEST = 128, 8192  # bytes; more than a stride of the struct follows both flags

_Operation = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_Getter = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
_traps: "WeakValueDictionary[int, MatTrap]" = WeakValueDictionary()


class MatTrap:
    """Set on some matrices and their blocks. It is lifted before ``action`` is called."""

    def __init__(self, matrices: list[Any], action: Callable[[], None]) -> None:
        self._action = action
        self._saved: list[tuple[Any, Any, list[tuple[ctypes.c_bool, bool]]]] = []
        offsets = _offsets()
        assert offsets is not None
        for matrix in (block for each in matrices for block in _blocks(each)):
            if _traps.get(matrix.handle) is self:
                continue
            lift(matrix)
            flags = [ctypes.c_bool.from_address(matrix.handle + offset) for offset in offsets]
            own = _replace(matrix, {_MATOP_SETUP: _spring})
            if matrix.getType().startswith("mpi"):
                own |= _replace(matrix, {_MATOP_GET_DIAGONAL_BLOCK: _diagonal_block})
            self._saved.append((matrix, own, [(flag, flag.value) for flag in flags]))
            preallocated, assembled = flags
            preallocated.value = False
            assembled.value = True
            matrix.stateIncrease()  # so that a KSP sets itself up again
            _traps[matrix.handle] = self

    def __del__(self) -> None:
        self.lift()

    def lift(self) -> None:
        """Leave the matrices as they were. This needs no communication."""
        while self._saved:
            matrix, own, flags = self._saved.pop()
            if PETSc.Sys.isFinalized():
                continue
            _replace(matrix, own)
            for flag, value in flags:
                flag.value = value
            _traps.pop(matrix.handle, None)
            matrix.stateSet(matrix.stateGet() - 1)

    def spring(self) -> None:
        """Call the action, unless the trap has been lifted."""
        states = [(matrix, matrix.stateGet()) for matrix, _, _ in self._saved]
        if states:
            self.lift()
            self._action()
        for matrix, state in states:  # a KSP may already have read it
            aij.rewind(matrix, state)


def is_available() -> bool:
    """Whether this PETSc behaves as a trap needs it to."""
    return _offsets() is not None


def lift(matrix: Any) -> None:
    """Lift any trap on a matrix that is about to be overwritten."""
    if _traps and matrix and (trap := _traps.get(matrix.handle)):
        trap.lift()


@_Operation
def _spring(handle: int) -> int:
    try:
        _traps[handle].spring()
    except BaseException:  # it cannot cross PETSc
        traceback.print_exc()
        return _ERROR_IN_LIBRARY
    return 0


@_Getter
def _diagonal_block(handle: int, block: int) -> int:
    """Block Jacobi works on this alone, and never sets the whole matrix up."""
    getter = libpetsc.bound("MatGetDiagonalBlock", *map(libpetsc.Handle, (handle, block)))
    return _spring(handle) or getter()


def _blocks(matrix: Any) -> list[Any]:
    if matrix.getType() != "nest":
        return [copy.copy(matrix)]  # a reference of our own, as the script may destroy its one
    parts = (matrix.getNestSubMatrix(*place) for place in np.ndindex(matrix.getNestSize()))
    return [copy.copy(matrix), *(block for part in parts if part for block in _blocks(part))]


def _replace(matrix: Any, operations: dict[int, Any]) -> dict[int, Any]:
    """Give a matrix these operations, and return those that it had."""
    before = {number: libpetsc.Handle() for number in operations}
    for number, function in operations.items():
        libpetsc.call("MatGetOperation", matrix, number, ctypes.byref(before[number]))
        libpetsc.call("MatSetOperation", matrix, number, function)
    return before


@cache
def _offsets() -> tuple[int, int] | None:
    """Those of `preallocated` and `assembled` in PETSc's struct."""
    for length in range(_STRIDE, _FURTHEST, _STRIDE):
        matrix = PETSc.Mat().create(PETSc.COMM_SELF)
        try:
            matrix.setSizes(1)
            matrix.setType("seqaij")
            if preallocated := _flags_set_by(matrix.setUp, matrix, length):
                matrix.setValue(0, 0, 1.0)
                assembled = _flags_set_by(matrix.assemble, matrix, length)
                if found := _confirmed(matrix, preallocated, assembled):
                    return found
        finally:
            matrix.destroy()
    return None


def _flags_set_by(change: Callable[[], None], matrix: Any, length: int) -> list[int]:
    before = np.frombuffer(ctypes.string_at(matrix.handle, length), np.uint8)
    change()
    after = np.frombuffer(ctypes.string_at(matrix.handle, length), np.uint8)
    return np.flatnonzero((before == 0) & (after == 1)).tolist()


def _confirmed(matrix: Any, preallocated: list[int], assembled: list[int]) -> Any:
    calls: list[int] = []

    @_Operation
    def count(handle: int) -> int:
        calls.append(handle)
        return 0

    _replace(matrix, {_MATOP_SETUP: count})

    def first(offsets: list[int], shows: Callable[[], bool]) -> int | None:
        for offset in offsets:
            flag = ctypes.c_bool.from_address(matrix.handle + offset)
            flag.value = False
            is_found = shows()
            flag.value = True
            if is_found:
                return offset
        return None

    found = (
        first(preallocated, lambda: matrix.norm() > 0 and bool(calls)),
        first(assembled, lambda: not matrix.isAssembled()),
    )
    return None if None in found else found
