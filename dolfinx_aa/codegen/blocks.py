"""Reads an FFCx kernel as blocks of terms, A[i][j] += f(q)·S[q][i]·T[q][j], and unrolls none."""

import random
from collections import defaultdict
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.codegen.graph import Graph
from dolfinx_aa.codegen.indices import Irregular
from dolfinx_aa.codegen.interpreter import Entries, Interpreter
from dolfinx_aa.codegen.quadrature import Loop
from dolfinx_aa.codegen.terms import Functions
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.jit import Unsupported

_PRIME = 2**127 - 1
_MOST_TERMS = 20_000
_NO_LOOP = (0, 1)


class Basis(NamedTuple):
    """Basis functions at the points: C text for the first value, and the step between points."""

    text: str
    step: int


Terms = dict[tuple[Loop, Basis, Basis], int]
"""The node of f, for each quadrature loop, test basis and trial basis."""
Place = tuple[tuple[int, ...], tuple[int, ...]]
"""Rows and columns of the element tensor."""


class BlockTrace(Trace):
    """The terms of a kernel whose element tensor has ``width`` columns (1 for a vector).

    Attributes:
        blocks: The terms at each place. Factors that are algebraically equal are one node.
        values: Each basis as [point][function], unless it depends on the facet.
    """

    _WAYS = [(True, True), (False, True), (True, False), (False, False)]

    def __init__(self, body: str, width: int) -> None:
        self._width = width
        super().__init__(body)

    def _read(self, run: Interpreter) -> None:
        found = list(run.terms())
        if len(found) > _MOST_TERMS:
            raise Unsupported("the kernel is too large to compile quickly")
        factors = [run.tape.multiply(term.factor, term.basis) for _, term, _ in found]
        new, graph = self._take_nodes(run, factors), self.graph
        self._names: dict[tuple[object, ...], str] = {}
        self.values: dict[Basis, np.ndarray] = {}
        self.blocks: dict[Place, Terms] = defaultdict(dict)
        places = {entries: _place(entries, self._width) for entries in {each[0] for each in found}}
        for (entries, term, points), factor in zip(found, factors, strict=True):
            place, row_axis = places[entries]
            test = self._basis([f for f in term.functions if f.axis == row_axis], len(place[0]))
            trial = self._basis([f for f in term.functions if f.axis != row_axis], len(place[1]))
            key = _NO_LOOP if points == 1 else (points, points), test, trial
            terms = self.blocks[place]
            terms[key] = graph.add(terms.get(key, graph.zero), new[factor])
        marks, first = _fingerprints(graph), dict[object, int]()
        for terms in self.blocks.values():
            for key, n in terms.items():
                terms[key] = first.setdefault((key[0], marks[n]), n)

    def _basis(self, found: list[Functions], count: int) -> Basis:
        """The basis of one side of a term. FFCx writes none for functions that are 1."""
        index: tuple[Any, ...]
        if not found:
            name, table, index = f"ones{count}", np.ones((1, count)), (0,)
        else:
            name, index, dofs, _ = found[0]
            table = self._syntax.tables[name]
            is_at_facet = str(index[-1]).startswith("entity")
            if len(found) > 1 or is_at_facet or any(str(i).startswith("q") for i in index[:-1]):
                raise Irregular
            if dofs != tuple(range(table.shape[-1])):
                name, table = f"{name}_part{len(self._names)}", table[..., dofs]
        name = self._names.setdefault((table.shape, table.tobytes()), name)
        self.tables[name] = table
        *facet, point = index
        varies = isinstance(point, str)
        text = name + "".join(f"[{i}]" for i in (*facet, 0 if varies else point))
        basis = Basis(text, table.shape[-1] * varies)
        if not any(isinstance(i, str) for i in facet):
            rows: Any = (*facet, slice(None) if varies else point)
            self.values[basis] = np.atleast_2d(table[rows])
        return basis


def _place(entries: Entries, width: int) -> tuple[Place, int]:
    """The rows and columns of a block, and which of the kernel's two loops counts its rows."""
    for row_axis, block in enumerate((np.atleast_2d(entries), np.atleast_2d(entries).T)):
        rows, columns = block[:, 0] // width, block[0] % width
        if np.array_equal(block, rows[:, None] * width + columns):
            return (tuple(rows.tolist()), tuple(columns.tolist())), row_axis
    raise Irregular


def _fingerprints(graph: Graph) -> list[int]:
    """Each node's value in a prime field, at random inputs. Equal polynomials get the same one.

    This finds the symmetry of a tangent, whose two halves FFCx computes in different ways.
    """
    draw = random.Random(0)
    opaque: dict[object, int] = defaultdict(lambda: draw.randrange(1, _PRIME))
    marks: list[int] = []
    for op, args, data, _ in graph.nodes:
        x = [marks[arg] for arg in args]
        if isinstance(data, float):
            exact = Fraction(data)
            mark = exact.numerator * pow(exact.denominator, -1, _PRIME)
        elif op in ("+", "add"):
            mark = x[0] + x[1]
        elif op in ("*", "mul"):
            mark = x[0] * x[1]
        elif op == "neg":
            mark = -x[0]
        elif op in ("/", "div") and x[1]:
            mark = x[0] * pow(x[1], -1, _PRIME)
        elif data == "select":
            mark = x[2] + opaque["select", x[0]] * (x[1] - x[2])
        else:
            mark = opaque[(op, data, *x)]
        marks.append(mark % _PRIME)
    return marks
