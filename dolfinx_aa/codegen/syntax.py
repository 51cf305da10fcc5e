"""Parses an FFCx kernel, and finds what its loops count from how their counters are used."""

import re

import numpy as np
from pycparser import CParser

from dolfinx_aa.jit import Unsupported

_TABLE = re.compile(r"static const (double|int) (\w+)((?:\[\d+\])+) =\s*(\{[^;]*\});")
_INTEGER_DEFINITION = re.compile(r"\bint (\w+) =([^;]*);")
_NAME = re.compile(r"\b[A-Za-z_]\w*")


class Syntax:
    """The C text of one kernel.

    Attributes:
        tree: Its body, without the constant tables.
        tables: Those.
        types: The C type of each.
        index_names: The variables that choose entries of arrays, or limit loops.
        point_names: Those of them that choose a quadrature weight.
        dof_names: Those that choose an entry of the element tensor.
    """

    def __init__(self, body: str) -> None:
        self.tables: dict[str, np.ndarray] = {}
        self.types: dict[str, str] = {}
        self._text = text = _TABLE.sub(self._take_table, re.sub(r"//.*", "", body))
        self.tree = CParser().parse(f"typedef int bool; void kernel() {text}").ext[-1].body
        self._definitions = _INTEGER_DEFINITION.findall(text)
        self.index_names = self._feeding(r"\[([^][]*)\]") | self._feeding(r"\bfor \(([^;]*;[^;]*);")
        self.point_names = self._feeding(r"\bweights\w*\[([^]]*)\]")
        self.dof_names = self._feeding(r"\bA\[([^]]*)\]")

    def _feeding(self, place: str) -> set[str]:
        """The names in the matches of a pattern, and those from which they are computed."""
        names = set(_NAME.findall(" ".join(set(re.findall(place, self._text)))))
        for name, expression in reversed(self._definitions):
            if name in names:
                names.update(_NAME.findall(expression))
        return names

    def _take_table(self, match: re.Match[str]) -> str:
        kind, name, extents, entries = match.groups()
        shape = [int(extent) for extent in re.findall(r"\d+", extents)]
        values = np.array(re.sub(r"[{},]", " ", entries).split(), dtype=float)
        if values.size != np.prod(shape):
            raise Unsupported("the kernel holds a partly filled table")
        self.tables[name] = values.reshape(shape)
        self.types[name] = kind
        return ""
