"""Calls the package's own C files."""

import ctypes
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import compiler

_PACKAGE = Path(__file__).parents[1]
_SCALARS = {"word": ctypes.c_int64, "double": ctypes.c_double}


class Native:
    """The functions of some C files, named from the package's root. Construction is collective.

    Raises:
        Unsupported: They cannot be compiled.
    """

    def __init__(self, ranks: Collective, *files: str) -> None:
        source = "".join(map(_text, ("jit/buckets.c", *files)))
        self._library = compiler.load(ranks, source, partial(str, source))

    def __call__(self, name: str, *arguments: int | np.ndarray) -> None:
        """Call a function whose arguments are all 64-bit integers or contiguous arrays."""
        getattr(self._library, name)(*map(ctypes.c_int64, words(*arguments)))

    def bound(self, name: str, *arguments: int | np.ndarray) -> Callable[..., int]:
        """The same call, made ready to be repeated. The caller must keep the arrays alive."""
        return partial(getattr(self._library, name), *map(ctypes.c_int64, words(*arguments)))

    def call(self, name: str, *arguments: int | np.ndarray) -> list[int]:
        """The same call for C code to make: the function's address, and its arguments."""
        return words(function_address(getattr(self._library, name)), *arguments)

    def buckets(self, keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Sort int32 keys below ``count``: key k stands at ``where[first[k] : first[k + 1]]``."""
        first, where = np.zeros(count + 2, np.int32), np.empty(keys.size, np.int32)
        self("fill_buckets", count, keys.size, keys, first, where)
        return first, where


def words(*arguments: int | np.ndarray) -> list[int]:
    """Integers as they are, and arrays as their addresses."""
    return [address(a) if isinstance(a, np.ndarray) else a for a in arguments]


@cache
def struct_type(file: str, name: str) -> type[ctypes.Structure]:
    """A struct of one of the package's C files, whose fields are words, doubles and pointers."""
    (body,) = re.findall(r"typedef struct \{([^}]*)\} " + name + ";", _text(file))
    fields: list[tuple[str, Any]] = []
    for kind, names in re.findall(r"(?:const )?(\w+)([^;]+);", body):
        for star, field in re.findall(r"(\*?)\s*(\w+)", names):
            fields.append((field, ctypes.c_void_p if star else _SCALARS[kind]))
    return type(name, (ctypes.Structure,), {"_fields_": fields})


def filled(kind: type[ctypes.Structure], **values: Any) -> ctypes.Structure:
    """A struct with every field given by name. The caller must keep the arrays alive."""
    if unmatched := values.keys() ^ {field[0] for field in kind._fields_}:
        raise TypeError(f"The struct {kind.__name__} and its values differ in {sorted(unmatched)}.")
    return kind(**dict(zip(values, words(*values.values()), strict=True)))


def function_address(function: Any) -> int:
    """Where a loaded C function lies."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def address(array: np.ndarray) -> int:
    """Where a contiguous array begins. NumPy's own way takes five times as long."""
    flags = array.flags
    if not flags.c_contiguous:
        raise ValueError(f"C code needs a contiguous array, not one with strides {array.strides}.")
    if flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return array.ctypes.data


@cache
def _text(file: str) -> str:
    return (_PACKAGE / file).read_text(encoding="utf-8")
