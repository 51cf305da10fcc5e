"""Finds cases, methods and studies, so that a new one is one new file."""

import importlib
import pkgutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..location import MESHES, PACKAGE
from . import own_cases


def collect(package: str, table: str) -> dict[str, Any]:
    """Merge the dictionary named ``table`` of every module in the folder ``package``."""
    from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

    parent = importlib.import_module(f"{PACKAGE}.{package}")
    found: dict[str, Any] = {}
    for module in pkgutil.iter_modules(parent.__path__):
        found |= getattr(importlib.import_module(f"{parent.__name__}.{module.name}"), table, {})
    return dict(sorted(found.items()))


def find(package: str, name: str) -> Any:
    """One case, method or study. A case may be the user's, as FILE.py or FILE.py:NAME."""
    if package == "cases" and (path := case_file(name)):
        return own_cases.builder(path, name.partition(".py:")[2])
    known = collect(package, package.upper())
    if name not in known:
        raise UsageError(f"{name!r} is not among the {package}: {', '.join(known)}.")
    return known[name]


def case_file(name: str) -> Path | None:
    """The user's file, if the name of a case refers to one."""
    if not (name.endswith(".py") or ".py:" in name):
        return None
    if not (path := Path(name.partition(".py:")[0].removesuffix(".py") + ".py")).is_file():
        raise UsageError(f"There is no file {path}.")
    return path


def build(name: str, setup: Any) -> Any:
    """The named case. What stops the user's file, mesh or settings becomes a `UsageError`."""
    from ..cases import Case

    builder, path = find("cases", name), case_file(name)
    try:
        case = builder(setup)
    except Exception as error:
        if isinstance(error, UsageError | importlib.import_module(MESHES).MeshError):
            raise UsageError(str(error)) from error
        if not (path or setup.mesh or setup.resolution):
            raise
        cause = own_cases.blame(error, path)
        raise UsageError(f"Cannot build {name} as asked: {cause}") from error
    if not isinstance(case, Case):
        raise UsageError(f"{name} must return a Case, not {type(case).__name__}.")
    if setup.mesh and not setup.mesh.was_loaded:
        raise UsageError(f"{name} makes its own mesh, and does not take --mesh.")
    if case.steps < 1:
        raise UsageError(f"{name} would take no step. Give --steps, or a smaller --dt.")
    return case


def chosen(names: list[str] | None, known: Collection[str]) -> list[str]:
    """The cases that ``--cases`` names, or else all of a study's."""
    for name in names or ():
        if name not in known:
            listing = ", ".join(map(repr, known))
            raise UsageError(f"{name!r} is not among the cases of this study: {listing}.")
    return list(dict.fromkeys(names or known))
