"""Finds cases, methods and studies, so that a new one is one new file."""

import importlib
import pkgutil
from collections.abc import Collection
from typing import Any


class UsageError(ValueError):
    """Bad input on the command line."""


def collect(package: str, table: str) -> dict[str, Any]:
    """Merge the dictionary named ``table`` of every module in ``benchmarks.<package>``."""
    from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

    parent = importlib.import_module(f"benchmarks.{package}")
    found: dict[str, Any] = {}
    for module in pkgutil.iter_modules(parent.__path__):
        found |= getattr(importlib.import_module(f"{parent.__name__}.{module.name}"), table, {})
    return dict(sorted(found.items()))


def find(package: str, name: str) -> Any:
    """One case, method or study."""
    known = collect(package, package.upper())
    if name not in known:
        raise UsageError(f"{name!r} is not among the {package}: {', '.join(known)}.")
    return known[name]


def chosen(names: list[str] | None, known: Collection[str]) -> list[str]:
    """The cases that ``--cases`` names, or else all of a study's."""
    for name in names or ():
        if name not in known:
            listing = ", ".join(map(repr, known))
            raise UsageError(f"{name!r} is not among the cases of this study: {listing}.")
    return list(dict.fromkeys(names or known))
