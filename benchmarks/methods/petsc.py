"""PETSc options for the baselines, kept out of each other's way."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_PREFIX = "benchmark"
_numbers = itertools.count()


def new_prefix() -> str:
    """One that no other solver has."""
    return f"{_PREFIX}{next(_numbers)}_"


def forget_options() -> None:
    """Drop those that solvers have left, so that a run is not slowed by the runs before it."""
    database = PETSc.Options()
    for key in database.getAll():
        if key.startswith(_PREFIX):
            del database[key]


@contextmanager
def options_under(prefix: str, options: dict[str, Any]) -> Iterator[None]:
    """Hold options in PETSc's database for this block."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def linear_solver(matrix: Any, options: dict[str, Any]) -> Any:
    """A KSP for this matrix."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix := new_prefix())
    ksp.setOperators(matrix)
    with options_under(prefix, options):
        ksp.setFromOptions()
    return ksp
