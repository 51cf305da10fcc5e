"""The options of one solver, from its keywords and from PETSc's database."""

import re
from typing import Any

from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.linear.mass import SOLVER_PREFIX
from dolfinx_aa.options import NAMES, Options

_OF_LINEAR_SOLVERS = re.compile(r"(mat_|pc_|mg_|sub_|fieldsplit_)")
_OF_COMPILED_CODE = "fused", "own_factor", "reproducible"


class Configuration:
    """Keywords, overridden by PETSc options, which is PETSc's own order.

    Attributes:
        options: The result. It stays the same object until something changes.
        names: Those of all entries that have been seen under the prefix, without it.
        operator_options: PETSc options for the solver of a pinned operator.
    """

    def __init__(self, keywords: dict[str, Any]) -> None:
        self.options = Options().updated(keywords)
        self.operator_options: dict[str, Any] = {}
        self._seen: dict[str, Any] = {}
        self.names: set[str] = set()
        self._database = PETSc.Options()
        self._last_read: tuple[str, bytes] | None = None

    def read_petsc(self, prefix: str) -> None:
        """Apply the entries under ``prefix`` that are new since the last call."""
        if (read := (prefix, libpetsc.options_text())) == self._last_read:
            return
        entries = {k: v for k, v in self._database.getAll().items() if k.startswith(prefix)}
        if entries == self._seen:
            self._last_read = read
            return
        self.names |= {key.removeprefix(prefix) for key in entries}
        new = {k: v for k, v in entries.items() if k not in self._seen or self._seen[k] != v}
        for_operator = {k: v for k, v in new.items() if k.startswith(prefix + SOLVER_PREFIX)}
        own = {k: v for k, v in new.items() if k not in for_operator}
        options = self.options.updated_from_petsc(own, prefix)
        for key in own.keys() & {prefix + name for name in NAMES}:
            PETSc.Options().getString(key, "")  # so that -options_left counts it as used
        if for_operator:  # a new object, so that the operator is built again
            options = options.updated({"implicit": options.implicit})
        self.options, self._seen = options, entries
        self.operator_options |= for_operator

    def read_switches(self, prefix: str) -> None:
        """Apply only those that say what may be compiled. All other entries are somebody else's."""
        database = PETSc.Options(prefix)
        names = [name for name in _OF_COMPILED_CODE if database.hasName(name)]
        self.options = self.options.updated({name: database.getBool(name) for name in names})

    def excuse_unused(self) -> None:
        """The script's linear solver may never be set up, and PETSc would warn of its options."""
        for key in self._seen:
            if _OF_LINEAR_SOLVERS.search(key):
                self._database.getString(key, "")
