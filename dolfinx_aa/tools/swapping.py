"""Puts other classes in the place of DOLFINx's Newton classes, and takes them out again."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from dolfinx_aa import NonlinearProblem, compat

# isort: split
import dolfinx.nls.petsc

_HOMES: dict[str, Any] = {"NewtonSolver": dolfinx.nls.petsc}
if compat.HAS_SNES_PROBLEM:
    _HOMES["NonlinearProblem"] = dolfinx.fem.petsc

STOCK: dict[str, Any] = {
    "NewtonSolver": dolfinx.nls.petsc.NewtonSolver,
    "NonlinearProblem": NonlinearProblem.__base__,
}
"""DOLFINx's own classes, whatever stands in their place."""


@contextmanager
def swapped(replacements: dict[str, type]) -> Iterator[None]:
    """Bind each class name to its replacement, in DOLFINx and wherever it has been imported."""
    is_open = [True]
    before = {name: getattr(home, name) for name, home in _HOMES.items()}
    during = {name: _stand_in(name, replacements[name], is_open) for name in _HOMES}
    try:
        _rebind(before, during)
        yield
    finally:
        is_open.clear()
        _rebind(during, before)


def _stand_in(name: str, base: Any, is_open: list[bool]) -> type:
    """A subclass that steps aside after the block, since a reference to it can hide anywhere."""

    def new(cls: type, *arguments: Any, **keywords: Any) -> Any:
        if cls is stand_in and not is_open:
            return getattr(_HOMES[name], name)(*arguments, **keywords)
        return base.__new__(cls)

    members = {"__new__": new, "__doc__": base.__doc__, "__module__": __name__}
    stand_in = type(base)(base.__name__, (base,), members)
    return stand_in


def _rebind(old: dict[str, type], new: dict[str, type]) -> None:
    modules = [vars(m) for m in list(sys.modules.values()) if type(m) is ModuleType]
    # The globals of a script that IPython or runpy has run belong to no listed module.
    others = [d for d in gc.get_referrers(*old.values()) if type(d) is dict and "__builtins__" in d]
    for name, cls in old.items():
        needed = _globals_that_name_their_base(name, cls)
        for namespace in modules + others:
            is_ours = str(namespace.get("__name__")).split(".")[0] == "dolfinx_aa"
            if namespace.get(name) is cls and not is_ours and id(namespace) not in needed:
                namespace[name] = new[name]


def _globals_that_name_their_base(name: str, base: type) -> set[int]:
    """A subclass that calls ``NewtonSolver.__init__(self, …)`` must still find its own base."""
    subclasses: list[type] = type.__subclasses__(base)
    return {
        id(method.__globals__)
        for subclass in subclasses
        for method in vars(subclass).values()
        if name in getattr(getattr(method, "__code__", None), "co_names", ())
    }
