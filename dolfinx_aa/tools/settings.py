"""Carries settings from one PETSc object to another, also those that petsc4py cannot read."""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

POINTER, ENUM = ctypes.c_void_p, ctypes.c_int  # a PetscBool fits in an enum
INT, REAL = map(np.ctypeslib.as_ctypes_type, (PETSc.IntType, PETSc.RealType))

_PETSC = ctypes.PyDLL(PETSc.__file__)


def read(owner: Any, setting: str, *kinds: Any) -> list[Any] | None:
    """The C values of a setting such as "KSP{}PCSide", or None if the object lacks it."""
    values, getter = [kind() for kind in kinds], getattr(_PETSC, setting.format("Get"), None)
    if getter is None or getter(POINTER(owner.handle), *map(ctypes.byref, values)):
        return None
    return values


def write(owner: Any, setting: str, values: list[Any]) -> None:
    """Set what `read` has returned."""
    if code := getattr(_PETSC, setting.format("Set"))(POINTER(owner.handle), *values):
        raise PETSc.Error(code)


def carry(source: Any, target: Any, setting: str, *kinds: Any) -> None:
    """Give the target the source's value, if the source has one and it differs."""
    wanted, present = read(source, setting, *kinds), read(target, setting, *kinds)
    if wanted is not None and [v.value for v in wanted] != [v.value for v in present or ()]:
        write(target, setting, wanted)


def null_spaces(matrix: Any) -> dict[str, Any]:
    """Those that are attached to a matrix, by the name of their setter."""
    names = "NullSpace", "NearNullSpace", "TransposeNullSpace"
    spaces = {f"set{name}": getattr(matrix, f"get{name}")() for name in names}
    return {setter: space for setter, space in spaces.items() if space.handle}


def carry_null_spaces(source: Any, target: Any) -> None:
    """From one matrix to another of its shape, block by block if they are nests."""
    if not (source and target) or source == target:
        return
    for setter, space in null_spaces(source).items():
        getattr(target, setter)(space)
    if source.getType() == target.getType() == "nest":
        for block in np.ndindex(*source.getNestSize()):
            carry_null_spaces(source.getNestSubMatrix(*block), target.getNestSubMatrix(*block))
