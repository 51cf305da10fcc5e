"""The data that a script's callbacks can reach, found from the names in their code."""

import copy
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

# Their code is not followed. What their objects hold is.
_LIBRARIES = {"basix", "dolfinx", "dolfinx_aa", "ffcx", "mpi4py", "numpy", "petsc4py", "scipy"}
_LIBRARIES |= {
    "jax",
    "matplotlib",
    "numba",
    "pandas",
    "sympy",
    "torch",
    "tqdm",
    "ufl",
    *sys.stdlib_module_names,
}
_MOST_OBJECTS, _MOST_ITEMS = 20_000, 64  # a longer list is a log, and not state


class Variable(NamedTuple):
    """A global, an attribute, an item or a closure's cell, which may be bound to a new value."""

    owner: Any
    key: Any

    def get(self) -> Any:
        """Its value, or None if it has none."""
        try:
            return self.owner.cell_contents if self.key is CellType else self.owner[self.key]
        except (LookupError, ValueError):
            return None

    def set(self, value: Any) -> None:
        """Bind it."""
        if self.key is CellType:
            self.owner.cell_contents = value
        else:
            self.owner[self.key] = value


class Reach:
    """What some callbacks or forms can reach. State that lies inside compiled code is not seen.

    Attributes:
        arrays: Those of Functions, Constants and meshes, and any that cannot be rebound.
        variables: Those that hold an array or a number, or may come to.
        opaque_forms: Those that do not show their Constants, as before DOLFINx 0.10.
        codes: The code that has been followed.
        names: All the names in it.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.arrays: list[np.ndarray] = []
        self.variables: list[Variable] = []
        self.opaque_forms: list[Any] = []
        self.codes: list[CodeType] = []
        self.names: set[str] = set()
        self._seen: dict[int, Any] = {}
        self._places: set[Any] = set()
        self._unnamed: dict[str, list[Variable]] = {}  # attributes that no code has named so far
        self._pending = list(roots)
        while self._pending and len(self._seen) < _MOST_OBJECTS:
            item = self._pending.pop()
            if id(item) not in self._seen:
                self._seen[id(item)] = item
                self._visit(item)
        del self._seen, self._unnamed, self._pending  # they would keep the script's objects alive

    def _visit(self, item: Any) -> None:
        if isinstance(item, np.ndarray):
            self._add_array(item)
        elif isinstance(item, fem.Function | fem.Constant | fem.Form):
            for array in _arrays_of(item):
                self._add_array(array)
            if isinstance(item, fem.Form) and not hasattr(item._cpp_object, "constants"):
                self.opaque_forms.append(item)
        elif isinstance(item, la.Vector):
            self._add_array(item.array)
        elif isinstance(item, PETSc.Vec):
            if item and item.getType() in ("seq", "mpi"):
                self._add_array(copy.copy(item).array)  # its own reference outlasts a `destroy`
        elif isinstance(item, FunctionType):
            self._visit_function(item)
        elif isinstance(item, MethodType):
            self._pending += item.__func__, item.__self__
        elif isinstance(item, partial):
            self._pending += item.func, item.args, item.keywords
        elif isinstance(item, property):
            self._pending += item.fget, item.fset
        elif isinstance(item, staticmethod | classmethod):
            self._pending.append(item.__func__)
        elif isinstance(item, tuple):
            self._pending += item[:_MOST_ITEMS]
        elif isinstance(item, list | dict):
            keys = range(len(item)) if isinstance(item, list) else item
            for key in keys if len(item) <= _MOST_ITEMS else ():
                self._add_variable(Variable(item, key))
        elif not (isinstance(item, ModuleType) and _is_library(item.__name__)):
            self._visit_object(item)

    def _visit_function(self, function: FunctionType) -> None:
        self._pending += function.__defaults__, function.__kwdefaults__
        for cell in function.__closure__ or ():
            self._add_variable(Variable(cell, CellType))
        if _is_library(function.__module__):
            return
        for code in _codes(function.__code__):
            self.codes.append(code)
            for name in code.co_names:
                self.names.add(name)
                for variable in self._unnamed.pop(name, ()):
                    self._add_variable(variable)
                if name in function.__globals__:
                    self._add_variable(Variable(function.__globals__, name))

    def _visit_object(self, item: Any) -> None:
        classes = item.__mro__ if isinstance(item, type) else type(item).__mro__
        namespaces: list[Any] = [vars(each) for each in classes if not _is_library(each.__module__)]
        if type(own := getattr(item, "__dict__", None)) is dict:
            namespaces.append(own)
        for namespace in namespaces:
            for name, value in list(namespace.items()):
                # A library's code, which is not read, may use any form that its object holds.
                if name in self.names or name == "__call__" or _holds_forms(value):
                    self._add_variable(Variable(namespace, name))
                else:
                    self._unnamed.setdefault(name, []).append(Variable(namespace, name))

    def _add_variable(self, variable: Variable) -> None:
        value, place = variable.get(), (id(variable.owner), variable.key)
        is_data = value is None or isinstance(value, np.ndarray | float | complex | np.inexact)
        if not (is_data and isinstance(variable.owner, dict | list | CellType)):
            self._pending.append(value)
        elif place not in self._places:
            self._places.add(place)
            self.variables.append(variable)

    def _add_array(self, array: np.ndarray) -> None:
        place = array.ctypes.data, array.nbytes
        if is_numeric(array) and place not in self._places:
            self._places.add(place)
            self.arrays.append(array)


def is_numeric(value: Any) -> bool:
    """Whether this is an array of numbers that can be written."""
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.flags.writeable


def _arrays_of(item: Any) -> list[np.ndarray]:
    if isinstance(item, fem.Function):
        return [item.x.array]
    if isinstance(item, fem.Constant):
        return [item.value]
    native = item._cpp_object
    constants = [each.value for each in getattr(native, "constants", ())]
    return [native.mesh.geometry.x, *constants, *(each.x.array for each in native.coefficients)]


def _holds_forms(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= _MOST_ITEMS and any(map(_is_form_or_row, value))
    return isinstance(value, fem.Form)


def _is_form_or_row(value: Any) -> bool:
    row = value[:_MOST_ITEMS] if isinstance(value, list | tuple) else [value]
    return any(isinstance(each, fem.Form) for each in row)


def _is_library(module: str | None) -> bool:
    return module != "__main__" and str(module).partition(".")[0] in _LIBRARIES


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
