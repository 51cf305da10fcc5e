"""What PETSc's solvers for variational inequalities know of the bounds."""

import ctypes
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.interfaces.factor_pc import has_operators
from dolfinx_aa.libpetsc import Handle, Int
from dolfinx_aa.linear.direct import Part
from dolfinx_aa.problem.callbacks import read


def are_in_force(snes: Any) -> bool:
    """Whether a SNES that has just solved has done so within bounds."""
    return snes.getType().startswith("vi") and bool(_vectors(snes))


def clipped(snes: Any) -> np.ndarray:
    """The answer, within its bounds. The semismooth method meets them only to its tolerance."""
    x = snes.getSolution()
    work = x.duplicate()
    try:
        limits = []
        for bound in _vectors(snes):
            libpetsc.call("VecCopy", bound, work)
            limits.append(read(work))
    finally:
        work.destroy()
    return np.clip(read(x), *limits)


def inactive_part(snes: Any, matrix: Any) -> Part | None:
    """The rows of the Jacobian that `vinewtonrsls` has taken for this matrix, if it has."""
    jacobian, preconditioner, _ = snes.getJacobian()
    whole = preconditioner or jacobian
    if snes.getType() != "vinewtonrsls" or matrix == whole:
        return None
    inactive = Handle(libpetsc.get("SNESVIGetInactiveSet", snes, Handle)[0])
    return Part(whole, _local_rows(inactive, whole)) if inactive else None


def copy_bounds(source: Any, target: Any) -> None:
    """Give a SNES the very vectors that bound another, if any do."""
    if vectors := _vectors(source):
        libpetsc.call("SNESVISetVariableBounds", target, *vectors)


def forget_active_set(snes: Any) -> None:
    """A new type expects a KSP of the full size, not the one that the last active set left."""
    ksp, whole = snes.getKSP(), snes.getJacobian()[0]
    if whole and has_operators(ksp.getPC()) and ksp.getOperators()[0].size != whole.size:
        ksp.reset()


def active_rows(snes: Any) -> np.ndarray:
    """This rank's unknowns that a bound holds at the end of a solve. Collective."""
    x, active = snes.getSolution(), Handle()
    libpetsc.call("SNESVIGetActiveSetIS", snes, x, snes.getFunction()[0], ctypes.byref(active))
    try:
        return _local_rows(active, x)
    finally:
        libpetsc.call("ISDestroy", ctypes.byref(active))


def _vectors(snes: Any) -> list[Handle]:
    """The lower and the upper bound; none if there are none, or if PETSc is too old to tell."""
    getter = "SNESVIGetVariableBounds", snes, Handle, Handle
    if not (libpetsc.has(getter[0]) and libpetsc.succeeds(*getter)):
        return []
    return list(map(Handle, libpetsc.get(*getter)))


def _local_rows(index_set: Handle, owner: Any) -> np.ndarray:
    (count,) = libpetsc.get("ISGetLocalSize", index_set, Int)
    if not count:
        return np.zeros(0, PETSc.IntType)
    pointer = ctypes.POINTER(Int)()
    libpetsc.call("ISGetIndices", index_set, ctypes.byref(pointer))
    rows = np.ctypeslib.as_array(pointer, (count,)) - owner.getOwnershipRange()[0]
    libpetsc.call("ISRestoreIndices", index_set, ctypes.byref(pointer))
    return rows
