"""Lends entries to PETSc's global options database, and takes them back."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


@contextmanager
def petsc_options_set(entries: Mapping[str, Any], override: bool = False) -> Iterator[None]:
    """Hold ``entries`` in the database for this block. Those already there win by default."""
    database = PETSc.Options()
    before = database.getAll()
    lent = [key for key in entries if override or key not in before]
    for key in lent:
        database[key] = entries[key]
    try:
        yield
    finally:
        for key in lent:
            if key in before:
                database[key] = before[key]
            else:
                del database[key]
