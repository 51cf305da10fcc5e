"""Calls the package's own C files through cffi, which checks each argument against the source."""

import ctypes
from collections.abc import Callable, Container
from contextlib import suppress
from functools import cache, partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import machine
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import compiler, prebuilt
from dolfinx_aa.jit.declarations import Declarations, ffi

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_C_NAMES = {"float64": "double", "float32": "float", "bool": "char"} | {
    n: f"{n}_t" for n in _INTEGERS
}
_ARRAY_TYPES = {np.dtype(name): ffi.typeof(f"{c}[]") for name, c in _C_NAMES.items()}


class _Parameter(NamedTuple):
    """One of a function's, or a field of a struct, and the arrays that it takes."""

    kind: Any
    dtypes: Container[np.dtype]
    is_pointer: bool
    owner: str


class Native:
    """The functions of some C files, named from the package's root. Construction is collective.

    They come from the build at install if `prebuilt.LIBRARIES` lists these files, and else from
    the compiler. An argument is a number, a contiguous array of the parameter's type, or a
    `pointer`. An integer in place of a pointer is an address, and 0 is null.

    Raises:
        Unsupported: They cannot be compiled.
    """

    def __init__(self, ranks: Collective, *files: str) -> None:
        library = installed(files)
        if ranks.any(library is None) or library is None:
            source = prebuilt.source_of(files)
            library = compiler.load(ranks, source, partial(str, source))
        self._interface = _interface(files, library)

    def __call__(self, name: str, *arguments: Any) -> Any:
        """Call a function. Raises TypeError if the arguments do not suit its parameters."""
        function, parameters = self._interface[name]
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}.")
        return function(*map(_converted, parameters, arguments))

    def bound(self, name: str, *arguments: Any) -> Callable[..., Any]:
        """The same call, made ready to be repeated. Any further arrays are given by `pointer`."""
        function, parameters = self._interface[name]
        pairs = zip(parameters[: len(arguments)], arguments, strict=True)
        return partial(function, *starmap(_converted, pairs))

    def call(self, name: str, *arguments: int | np.ndarray) -> list[int]:
        """The same call for C code to make: the function's address, and its arguments."""
        function, parameters = self._interface[name]
        values = function, *starmap(_converted, zip(parameters, arguments, strict=True))
        return [int(ffi.cast("intptr_t", value)) for value in values]

    def struct(self, name: str, **values: Any) -> Any:
        """A pointer to a new struct, with all its fields given by name, or none for zeros.

        The caller must keep the arrays alive.
        """
        kind = self._interface.declarations.struct(name)
        fields = {key: _parameter(field.type, name) for key, field in kind.item.fields}
        if values and (unmatched := values.keys() ^ fields.keys()):
            raise TypeError(f"The struct {name} and its values differ in {sorted(unmatched)}.")
        return ffi.new(kind, {key: _converted(fields[key], values[key]) for key in values})

    def buckets(self, keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Sort int32 keys below ``count``: key k stands at ``where[first[k] : first[k + 1]]``."""
        first, where = np.zeros(count + 2, np.int32), np.empty(keys.size, np.int32)
        self("fill_buckets", count, keys.size, keys, first, where)
        return first, where


class _Interface(dict):
    """Each function of a library, with the types of its parameters. It is declared on first use."""

    def __init__(self, source: str, library: ctypes.CDLL) -> None:
        self.declarations = Declarations(source)
        self._library = library

    def __missing__(self, name: str) -> tuple[Any, list[_Parameter]]:
        kind = self.declarations.function(name)
        function = ffi.cast(kind, function_address(self._library[name]))
        self[name] = function, [_parameter(each, name) for each in kind.args]
        return self[name]


def pointer(array: np.ndarray) -> Any:
    """A contiguous array as C sees it, with its type. It keeps the array alive."""
    return ffi.from_buffer(_ARRAY_TYPES[array.dtype], _contiguous(array))


def words(*arguments: int | np.ndarray) -> list[int]:
    """Integers as they are, and arrays as their addresses."""
    return [address(a) if isinstance(a, np.ndarray) else a for a in arguments]


def function_address(function: Any) -> int:
    """Where a loaded C function lies."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def address(array: np.ndarray) -> int:
    """Where a contiguous array begins. NumPy's own way takes five times as long."""
    if _contiguous(array).flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


def _parameter(kind: Any, owner: str) -> _Parameter:
    dtypes: Container[np.dtype] = ()
    if kind.kind == "pointer" and kind.item.kind == "pointer":
        dtypes = np.dtype(np.uintp), np.dtype(np.intp)
    elif kind.kind == "pointer" and kind.item.kind == "primitive":
        dtypes = [dtype for dtype, array in _ARRAY_TYPES.items() if array.item is kind.item]
    elif kind.kind == "pointer":  # to void or to structs
        dtypes = _ARRAY_TYPES
    return _Parameter(kind, dtypes, kind.kind != "primitive", owner)


def _converted(parameter: _Parameter, value: Any) -> Any:
    kind, dtypes, is_pointer, owner = parameter
    if isinstance(value, np.ndarray):
        if value.dtype not in dtypes:
            raise TypeError(f"{owner} takes {kind.cname}, not an array of {value.dtype}.")
        return ffi.from_buffer(kind, _contiguous(value))
    if is_pointer and isinstance(value, int):
        return ffi.cast(kind, value)
    return value


def _contiguous(array: np.ndarray) -> np.ndarray:
    if not array.flags.c_contiguous:
        raise ValueError(f"C code needs a contiguous array, not one with strides {array.strides}.")
    return array


@cache
def installed(files: tuple[str, ...]) -> ctypes.CDLL | None:
    """The best build of these files that the install has made for this processor, if any."""
    for path in prebuilt.candidates(files, machine.features()):
        with suppress(OSError):  # it was not built, or not for this system
            return ctypes.CDLL(str(path))
    return None


@cache
def _interface(files: tuple[str, ...], library: ctypes.CDLL) -> _Interface:
    return _Interface(prebuilt.source_of(files), library)
