"""Reads an FFCx kernel as blocks of terms, A[i][j] += f(q)·S[q][i]·T[q][j], and unrolls none."""

import random
from collections import defaultdict
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from pycparser import c_ast

from dolfinx_aa.codegen.exact import relax
from dolfinx_aa.codegen.graph import Graph
from dolfinx_aa.codegen.quadrature import Loop
from dolfinx_aa.codegen.tracer import NODE_LIMIT, Trace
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

    def __init__(self, body: str, width: int) -> None:
        self._width = width
        self._found: list[tuple[Place, tuple[Loop, Basis, Basis], int]] = []
        self._temporaries: dict[str, Any] = {}
        self._names: dict[tuple[object, ...], str] = {}
        self.values: dict[Basis, np.ndarray] = {}
        super().__init__(body)

    def _finish(self) -> None:
        self.graph = graph = Graph(NODE_LIMIT)
        new = relax(self._tape, [factor for *_, factor in self._found], graph)
        self.columns = {new[n]: values for n, values in self._columns.items() if n in new}
        self.blocks: dict[Place, Terms] = defaultdict(dict)
        for place, key, factor in self._found:
            terms = self.blocks[place]
            terms[key] = graph.add(terms.get(key, graph.zero), new[factor])
        marks, first = _fingerprints(graph), dict[object, int]()
        for terms in self.blocks.values():
            for key, n in terms.items():
                terms[key] = first.setdefault((key[0], marks[n]), n)

    def _run_loop(self, loop: Any) -> None:
        counter = loop.init.decls[0]
        if counter.name not in ("i", "j"):
            super()._run_loop(loop)
            return
        every: Any = np.arange(int(counter.init.value), int(loop.cond.right.value))
        self._indices[counter.name] = every[:, None] if counter.name == "i" else every
        self._run(loop.stmt)
        del self._indices[counter.name]

    def _assign(self, assignment: Any) -> None:
        name, index = self._place(assignment.lvalue)
        if name == "A" and assignment.op == "+=":
            self._add_term(np.atleast_2d(index[0]), assignment.rvalue)
        elif "i" in self._indices or "j" in self._indices:
            self._temporaries[name] = assignment.rvalue
        else:
            super()._assign(assignment)

    def _add_term(self, entries: np.ndarray, product: Any) -> None:
        if len(self._found) > _MOST_TERMS:
            raise Unsupported("the kernel is too large to compile quickly")
        rows, columns = entries[:, 0] // self._width, entries[0] % self._width
        factor, pending, bases = self._tape.one, [product], {}
        while pending:
            part = pending.pop()
            name, index = self._place(part) if isinstance(part, c_ast.ArrayRef) else ("", (0,))
            if isinstance(part, c_ast.BinaryOp) and part.op == "*":
                pending += part.left, part.right
            elif name in self._temporaries:
                pending.append(self._temporaries[name])
            elif isinstance(index[-1], np.ndarray):
                bases[index[-1].ndim] = self._basis(name, index[:-1])
            else:
                factor = self._tape.multiply(factor, self._value(part))
        test, trial = (
            bases.get(2) or self._ones(len(rows)),
            bases.get(1) or self._ones(len(columns)),
        )
        loop = _NO_LOOP if self._terms is None else next(reversed(self._loops))
        place = tuple(rows.tolist()), tuple(columns.tolist())
        self._found.append((place, (loop, test, trial), factor))

    def _ones(self, count: int) -> Basis:
        self._constants[f"ones{count}"] = np.ones((1, count))
        return self._basis(f"ones{count}", (0,))

    def _basis(self, name: str, index: tuple[Any, ...]) -> Basis:
        table = self._constants[name]
        name = self._names.setdefault((table.shape, table.tobytes()), name)
        self.tables[name] = table
        *facet, point = index
        varies = isinstance(point, str)
        text = name + "".join(f"[{i}]" for i in (*facet, 0 if varies else point))
        basis = Basis(text, table.shape[-1] * varies)
        if not any(isinstance(i, str) for i in facet):
            self.values[basis] = np.atleast_2d(
                table[tuple(facet)][slice(None) if varies else point]
            )
        return basis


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
