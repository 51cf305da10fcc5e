"""Lends entries to PETSc's global options database, and takes them back."""

import ctypes
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from petsc4py import PETSc

from dolfinx_aa import libpetsc


def petsc_options_set(
    entries: Mapping[str, Any], override: bool = False
) -> AbstractContextManager[None]:
    """Hold ``entries`` in the database for this block. Those already there win by default."""
    return _lending(entries, override) if entries else nullcontext()


def has_been_read(key: str) -> bool:
    """Whether something has asked the database for this entry since it was set."""
    used = libpetsc.Flag()
    libpetsc.call("PetscOptionsUsed", None, key.encode(), ctypes.byref(used))
    return bool(used.value)


@contextmanager
def _lending(entries: Mapping[str, Any], override: bool) -> Iterator[None]:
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
