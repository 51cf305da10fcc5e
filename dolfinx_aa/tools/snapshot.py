"""Saves what a script's callbacks can reach, so that an extra solve leaves no trace in it."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from dolfinx import fem, la, mesh
from petsc4py import PETSc

from dolfinx_aa.tools.origin import is_installed

_OPAQUE = {"basix", "dolfinx", "dolfinx_aa", "ffcx", "mpi4py", "numpy", "petsc4py", "ufl"}
_ABSENT = object()


class Snapshot:
    """The data behind some objects: through containers, attributes, closures and named globals.

    Arrays, Functions, Constants, vectors and mesh coordinates are saved wherever they are found.
    Variables and containers are saved only in the user's code and in the object that a callback is
    bound to, since a library may keep caches there that must not be rolled back.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self._undo: list[Callable[[], Any]] = []
        pending = [(root, True) for root in roots]
        seen: dict[tuple[int, bool], Any] = {}  # holds them, so that no id is used twice
        while pending:
            item, is_own = pending.pop()
            if not isinstance(item, float | int | str) and (id(item), is_own) not in seen:
                seen[id(item), is_own] = item
                pending += self._save(item, is_own)

    def restore(self) -> None:
        """Put everything back. This needs no communication."""
        for undo in self._undo:
            undo()

    def _save(self, item: Any, is_own: bool) -> Iterator[tuple[Any, bool]]:
        """Save one object, and yield those that it holds."""
        if (array := _array_of(item)) is not None:
            if array.flags.writeable:
                self._undo.append(partial(np.copyto, array, array.copy()))
            if isinstance(vector := getattr(item, "x", item), la.Vector):
                self._undo.append(partial(_forget_norms, vector))
        elif isinstance(item, PETSc.Vec) and item.handle:
            if item.getType() == "nest":
                yield from ((part, is_own) for part in item.getNestSubVecs())
            elif item.getType():
                self._undo.append(partial(_refill, item, item.array_r.copy()))
        elif isinstance(item, dict | list | set | deque | tuple):
            if is_own and not isinstance(item, tuple):
                content = list(item.items() if isinstance(item, dict) else item)
                self._undo.append(partial(_put_back, item, content))
            yield from ((v, is_own) for v in (item.values() if isinstance(item, dict) else item))
        elif isinstance(item, partial):
            yield from ((part, is_own) for part in (item.func, item.args, item.keywords))
        elif isinstance(item, MethodType):
            yield from ((item.__func__, is_own), (item.__self__, is_own))
            if is_own and not _is_opaque(type(item.__self__)):
                yield getattr(item.__self__, "__dict__", None), True
        elif isinstance(item, FunctionType):
            yield from self._save_function(item)
        elif isinstance(item, type):
            if _is_users(item):
                yield from self._save_attributes(item, [n for n in vars(item) if n[:2] != "__"])
                yield from ((part, True) for part in (*item.__bases__, vars(item).get("__call__")))
        elif isinstance(item, SimpleNamespace):
            yield vars(item), is_own
        elif not _is_opaque(type(item)):
            yield type(item), True
            yield getattr(item, "__dict__", None), _is_users(type(item))

    def _save_function(self, function: FunctionType) -> Iterator[tuple[Any, bool]]:
        is_own = not is_installed(function.__code__.co_filename)
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                yield cell.cell_contents, is_own
                if is_own:
                    self._undo.append(partial(setattr, cell, "cell_contents", cell.cell_contents))
        if not is_own:
            return
        yield (function.__defaults__, function.__kwdefaults__, vars(function)), True
        names, namespace = _names_in(function.__code__), function.__globals__
        for name in names:
            value = namespace.get(name, _ABSENT)
            self._undo.append(partial(_bind, namespace, name, value))
            if not isinstance(value, ModuleType):
                yield value, True
            elif not is_installed(vars(value).get("__file__") or __file__):
                yield from self._save_attributes(value, names & vars(value).keys())

    def _save_attributes(self, owner: Any, names: Iterable[str]) -> Iterator[tuple[Any, bool]]:
        for name in names:
            value = vars(owner)[name]
            self._undo.append(partial(_set_attribute, owner, name, value))
            yield value.__func__ if isinstance(value, staticmethod | classmethod) else value, True


def _array_of(item: Any) -> np.ndarray | None:
    if isinstance(item, fem.Function):
        return item.x.array
    if isinstance(item, fem.Constant):
        return item.value
    if isinstance(item, la.Vector):
        return item.array
    if isinstance(item, mesh.Mesh):
        return item.geometry.x
    return item if isinstance(item, np.ndarray) else None


def _is_opaque(cls: type) -> bool:
    package = cls.__module__.split(".")[0]
    return package in _OPAQUE or (package in sys.stdlib_module_names and not _has_own_file(cls))


def _is_users(cls: type) -> bool:
    return not _is_opaque(cls) and (cls.__module__ not in sys.modules or _has_own_file(cls))


def _has_own_file(cls: type) -> bool:
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    return cls.__module__ == "__main__" or not is_installed(file or __file__)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _forget_norms(vector: Any) -> None:
    """PETSc keeps them, and does not see a write to the array."""
    if view := getattr(vector, "_petsc_x", None):
        view.stateIncrease()


def _refill(vector: Any, values: np.ndarray) -> None:
    if vector.handle:
        vector.array[:] = values


def _put_back(container: Any, content: list[Any]) -> None:
    if isinstance(container, dict):
        for key in container.keys() - {key for key, _ in content}:
            del container[key]
        for key, value in content:
            if container.get(key, _ABSENT) is not value:
                container[key] = value
    elif list(map(id, container)) != list(map(id, content)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(content)


def _bind(namespace: dict[str, Any], name: str, value: Any) -> None:
    if value is _ABSENT:
        namespace.pop(name, None)
    else:
        namespace[name] = value


def _set_attribute(owner: Any, name: str, value: Any) -> None:
    if vars(owner).get(name, _ABSENT) is not value:
        setattr(owner, name, value)
