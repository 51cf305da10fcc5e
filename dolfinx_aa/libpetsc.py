"""The calls of PETSc's C interface that petsc4py lacks, or has only in recent versions."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

Handle = ctypes.c_void_p
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real: Any = np.ctypeslib.as_ctypes_type(PETSc.RealType)
Flag = ctypes.c_int  # PetscBool is this or narrower, by version

# Symbols are looked up in the libraries that petsc4py links to, so this is its very PETSc.
_library = ctypes.PyDLL(PETSc.__file__)
_Free: Any = ctypes.PYFUNCTYPE(ctypes.c_int, Handle, ctypes.c_int, Handle, Handle)
_free = _Free.in_dll(_library, "PetscTrFree")


def call(name: str, *arguments: Any) -> None:
    """Call a function. A petsc4py object is passed as its handle."""
    given = (Handle(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if code := getattr(_library, name)(*given):
        raise PETSc.Error(code)


def get(name: str, owner: Any, *kinds: Any) -> list[Any]:
    """Call a getter, and return the values of its outputs, which have these types."""
    function, outputs, references = _getter(name, kinds)
    if code := function(owner if type(owner) is Handle else Handle(owner.handle), *references):
        raise PETSc.Error(code)
    return [output.value for output in outputs]


@cache
def _getter(name: str, kinds: tuple[Any, ...]) -> tuple[Any, list[Any], list[Any]]:
    """Made once, since a small solve asks for dozens of settings."""
    outputs = [kind() for kind in kinds]
    return getattr(_library, name), outputs, [ctypes.byref(output) for output in outputs]


def bound(name: str, *arguments: Any) -> Callable[[], int]:
    """A call that is made often. It returns PETSc's error code."""
    return partial(getattr(_library, name), *arguments)


@cache
def address(name: str) -> int | None:
    """Where one of PETSc's functions lies."""
    return ctypes.cast(getattr(_library, name), Handle).value


def has(name: str) -> bool:
    """Whether this PETSc has a function."""
    return hasattr(_library, name)


def options_text() -> bytes:
    """The whole options database. To parse it would take longer than a small solve."""
    function, (text,), (reference,) = _getter("PetscOptionsGetAll", (ctypes.c_char_p,))
    if code := function(None, reference):
        raise PETSc.Error(code)
    try:
        return text.value
    finally:
        _free(text, 0, None, None)


def line_search(snes: Any) -> Handle:
    """A SNES's line search, which this creates if there is none."""
    return Handle(get("SNESGetLineSearch", snes, Handle)[0])


def line_search_type(snes: Any, search: Handle | None = None) -> str | None:
    """The name of its type, if it has one yet."""
    (name,) = get("SNESLineSearchGetType", search or line_search(snes), ctypes.c_char_p)
    return name and name.decode()


def reuses_set_up(pc: Any) -> bool:
    """Whether a PC keeps its set-up when its matrix changes."""
    return bool(get("PCGetReusePreconditioner", pc, Flag)[0])


def locks(vector: Any) -> int:
    """How many times a vector has been locked against writing."""
    return max(get("VecLockGet", vector, Int)[0], 0)


def unlock(vector: Any, down_to: int = 0) -> None:
    """Take off such locks. An exception in a callback leaves them on."""
    for _ in range(locks(vector) - down_to):
        call("VecLockReadPop", vector)


@contextmanager
def unlocked(vector: Any) -> Iterator[None]:
    """Let a vector be written that PETSc may have locked for a callback."""
    count = locks(vector)
    unlock(vector)
    try:
        yield
    finally:
        for _ in range(count):
            call("VecLockReadPush", vector)


def snes_at(handle: int) -> Any:
    """A new reference to the SNES at this address."""
    capsule = PETSc.__pyx_capi__["PyPetscSNES_New"]
    api = ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(Handle, ctypes.py_object, ctypes.c_char_p)
    address = pointer(("PyCapsule_GetPointer", api))(capsule, name(capsule))
    return ctypes.PYFUNCTYPE(ctypes.py_object, Handle)(address)(handle)


def switch_type(snes: Any, kind: str) -> None:
    """Set a SNES's type and keep its line search, which PETSc would throw away."""
    search = line_search(snes)
    call("PetscObjectReference", search)
    call("SNESLineSearchReset", search)  # its work vectors may be of another type
    snes.setType(kind)
    call("SNESSetLineSearch", snes, search)
    if kind.startswith("vi") and line_search_type(snes) == "bt":  # as a VI solver sets its own
        call("SNESLineSearchBTSetAlpha", search, Real(0.0))
    call("PetscObjectDereference", search)


def succeeds(name: str, owner: Any, *kinds: Any) -> bool:
    """Whether a getter does, without the cost of PETSc's error report."""
    function, _, references = _getter(name, kinds)
    _library.PetscPushErrorHandler(_library.PetscReturnErrorHandler, None)
    code = function(Handle(owner.handle), *references)
    _library.PetscPopErrorHandler()
    return not code


def add_to_counters(snes: Any, residuals: int, linear_iterations: int) -> None:
    """Add to what `getFunctionEvaluations` and `getLinearSolveIterations` return."""
    if (offset := _counters_offset()) is not None:
        counters = (Int * 3).from_address(snes.handle + offset)
        counters[0] += residuals
        counters[2] += linear_iterations


@cache
def _counters_offset() -> int | None:
    """PETSc has no setter for these two, which lie on either side of the iteration number.

    Their place is found on a SNES of our own, and used only if the public getters confirm it.
    """
    snes, marker, size = PETSc.SNES().create(PETSc.COMM_SELF), 0x5EED5EED, ctypes.sizeof(Int)
    try:
        snes.setIterationNumber(marker)
        offset = 0
        while Int.from_address(snes.handle + offset + size).value != marker:
            offset += size
        counters = (Int * 3).from_address(snes.handle + offset)
        saved = counters[:]
        counters[0], counters[2] = 3, 5
        found = snes.getFunctionEvaluations(), snes.getLinearSolveIterations()
        counters[:] = saved
        return offset if found == (3, 5) else None
    finally:
        snes.destroy()
