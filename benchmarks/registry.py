"""Finds cases, methods and studies, so that a new one is one new file."""

import importlib
import pkgutil
import traceback
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .location import MESHES, PACKAGE


class UsageError(ValueError):
    """Bad input on the command line."""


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
        from .own_cases import builder

        return builder(path, name.partition(".py:")[2])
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
    from .cases import Case

    builder, path = find("cases", name), case_file(name)
    try:
        case = builder(setup)
    except Exception as error:
        if isinstance(error, UsageError | importlib.import_module(MESHES).MeshError):
            raise UsageError(str(error)) from error
        if not (path or setup.mesh or setup.resolution):
            raise
        raise UsageError(f"Cannot build {name} as asked: {blame(error, path)}") from error
    if not isinstance(case, Case):
        raise UsageError(f"{name} must return a Case, not {type(case).__name__}.")
    if setup.mesh and not setup.mesh.was_loaded:
        raise UsageError(f"{name} makes its own mesh, and does not take --mesh.")
    if case.steps < 1:
        raise UsageError(f"{name} would take no step. Give --steps, or a smaller --dt.")
    return case


def blame(error: Exception, path: Path | None) -> str:
    """An error, with the last line of the user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f.lineno for f in frames if path and Path(f.filename) == path.resolve()]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")


def chosen(names: list[str] | None, known: Collection[str]) -> list[str]:
    """The cases that ``--cases`` names, or else all of a study's."""
    for name in names or ():
        if name not in known:
            listing = ", ".join(map(repr, known))
            raise UsageError(f"{name!r} is not among the cases of this study: {listing}.")
    return list(dict.fromkeys(names or known))
