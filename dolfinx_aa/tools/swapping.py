"""Puts other classes in the place of the stock Newton classes, and takes them out again."""

import gc
import sys
from abc import ABCMeta
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType, ModuleType
from typing import Any

from dolfinx_aa import NonlinearProblem, compat
from dolfinx_aa.tools.dropped import NEWTON_MODULE, supplying_dropped_names

# isort: split
import dolfinx.fem.petsc
from petsc4py import PETSc

_HOMES: dict[str, Any] = {"NewtonSolver": NEWTON_MODULE, "SNES": PETSc}
if compat.HAS_SNES_PROBLEM:
    _HOMES["NonlinearProblem"] = dolfinx.fem.petsc

STOCK: dict[str, Any] = {
    "NewtonSolver": NEWTON_MODULE.NewtonSolver,
    "NonlinearProblem": NonlinearProblem.__base__,
    "SNES": PETSc.SNES,
}
"""DOLFINx's and PETSc's own classes, whatever stands in their place.

Where DOLFINx has no `NewtonSolver`, the plug-in's class counts as that.
"""


@contextmanager
def swapped(replacements: dict[str, type]) -> Iterator[None]:
    """Bind each class name to its replacement, at its home and wherever it has been imported."""
    is_open = [True]
    before = {name: getattr(home, name) for name, home in _HOMES.items()}
    during = {name: _stand_in(name, replacements[name], is_open) for name in _HOMES}
    with supplying_dropped_names():
        try:
            _rebind(before, during)
            yield
        finally:
            is_open.clear()
            _rebind(during, before)


def in_place_of(name: str) -> type:
    """The class that goes by this name at present."""
    return getattr(_HOMES[name], name)


def _stand_in(name: str, base: Any, is_open: list[bool]) -> type:
    """A subclass that steps aside after the block, since a reference to it can hide anywhere."""

    def new(cls: type, *arguments: Any, **keywords: Any) -> Any:
        if cls is stand_in and not is_open:
            return in_place_of(name)(*arguments, **keywords)
        if name == "SNES" and _is_for_the_plugin(sys._getframe(1)):
            return STOCK[name]()
        return base.__new__(cls)

    def includes(cls: type, subclass: type) -> Any:
        return True if cls is stand_in and STOCK[name] in subclass.__mro__ else NotImplemented

    members = {"__new__": new, "__doc__": base.__doc__, "__module__": __name__}
    metaclass: Any = type(base)
    if name == "SNES":  # PETSc hands stock ones to callbacks, and they must pass `isinstance`
        members["__subclasshook__"] = classmethod(includes)
        metaclass = ABCMeta
    stand_in = metaclass(base.__name__, (base,), members)
    return stand_in


def _is_for_the_plugin(caller: FrameType) -> bool:
    """Whether the plug-in is making a SNES, by itself or through DOLFINx's constructor."""
    if caller.f_globals is vars(dolfinx.fem.petsc):
        return isinstance(caller.f_locals.get("self"), NonlinearProblem)
    return _is_ours(caller.f_globals) and caller.f_globals is not globals()


def _is_ours(namespace: dict[str, Any]) -> bool:
    return str(namespace.get("__name__")).split(".")[0] == "dolfinx_aa"


def _rebind(old: dict[str, type], new: dict[str, type]) -> None:
    modules = [vars(m) for m in list(sys.modules.values()) if type(m) is ModuleType]
    # The globals of a script that IPython or runpy has run belong to no listed module.
    others = [d for d in gc.get_referrers(*old.values()) if type(d) is dict and "__builtins__" in d]
    for name, cls in old.items():
        needed = _globals_that_name_their_base(name, cls)
        for namespace in modules + others:
            if (
                namespace.get(name) is cls
                and not _is_ours(namespace)
                and id(namespace) not in needed
            ):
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
