"""Supplies `NewtonSolver` and its problem class to a script, where DOLFINx has dropped them."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any

from dolfinx_aa import AndersonImplicitizedSolver, compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.newton_problem import NewtonSolverNonlinearProblem

# isort: split
import dolfinx.fem.petsc

_ABSENT = object()


def _new_module(name: str, is_package: bool = False, **members: Any) -> ModuleType:
    module = module_from_spec(ModuleSpec(name, None, is_package=is_package))
    vars(module).update(members)
    return module


try:
    NEWTON_MODULE: Any = import_module("dolfinx.nls.petsc")
    HAS_NEWTON_SOLVER = True
except ModuleNotFoundError:
    NEWTON_MODULE = _new_module("dolfinx.nls.petsc", NewtonSolver=AndersonImplicitizedSolver)
    HAS_NEWTON_SOLVER = False


class UncomparedSolver(AndersonImplicitizedSolver):
    """What a trial builds for a `NewtonSolver` that DOLFINx no longer has."""

    def __init__(self, comm: Any, problem: Any) -> None:
        super().__init__(comm, problem)
        Collective(comm).warn(
            "This DOLFINx has no NewtonSolver to compare with, so dolfinx_aa solves alone. "
            "Compare under DOLFINx 0.11, or use NonlinearProblem.",
            once=True,
        )


@contextmanager
def supplying_dropped_names() -> Iterator[None]:
    """Let the block import whichever of the two classes this DOLFINx lacks."""
    with ExitStack() as stack:
        if not HAS_NEWTON_SOLVER:
            package = _new_module("dolfinx.nls", is_package=True, petsc=NEWTON_MODULE)
            stack.enter_context(_bound(vars(dolfinx), "nls", package))
            for module in (package, NEWTON_MODULE):
                stack.enter_context(_bound(sys.modules, module.__name__, module))
        if compat.NewtonProblem is None:
            problem = NewtonSolverNonlinearProblem
            stack.enter_context(_bound(vars(dolfinx.fem.petsc), problem.__name__, problem))
        yield


@contextmanager
def _bound(namespace: dict[str, Any], name: str, value: Any) -> Iterator[None]:
    before = namespace.get(name, _ABSENT)
    namespace[name] = value
    try:
        yield
    finally:
        if before is _ABSENT:
            namespace.pop(name, None)
        else:
            namespace[name] = before
