"""Turns an FFCx kernel's C text into an expression graph.

Loops over basis functions are unrolled, so zeros in their tables vanish.
"""

from collections import defaultdict

import numpy as np

from dolfinx_aa.codegen.exact import relax
from dolfinx_aa.codegen.graph import Graph
from dolfinx_aa.codegen.indices import Irregular
from dolfinx_aa.codegen.interpreter import NODE_LIMIT, Interpreter
from dolfinx_aa.codegen.quadrature import Products, sum_over_points
from dolfinx_aa.codegen.syntax import Syntax
from dolfinx_aa.jit import Unsupported


class Trace:
    """The graph of one kernel.

    Args:
        body: The kernel's C text.
        stride: Only entries whose index is a multiple of this are traced.

    Attributes:
        graph: Its values. A "sum" node adds its argument over the points of a quadrature loop.
        entries: The node of each entry of the element tensor that is not zero.
        tables: The tables that are read at run time.
        columns: The values of each table node that varies with the point alone.
    """

    # Whether to keep the loops over points, and over basis functions. The first that works is used.
    _WAYS = [(True, False), (False, False)]

    def __init__(self, body: str, stride: int = 1) -> None:
        try:
            self._syntax = Syntax(body)
            for way in self._WAYS:
                try:
                    self._read(Interpreter(self._syntax, *way, stride))
                    return
                except Irregular:
                    if way == self._WAYS[-1]:
                        raise
        except Unsupported:
            raise
        except Exception as error:  # a later FFCx may write C that is new to us
            raise Unsupported(f"the kernel holds C that is not understood ({error!r})") from error

    def _read(self, run: Interpreter) -> None:
        terms = list(run.terms())
        new = self._take_nodes(run, [n for _, term, _ in terms for n in (term.factor, term.basis)])
        graph = self.graph
        self.entries: dict[int, int] = {}
        by_rule: dict[int, dict[int, Products]] = defaultdict(lambda: defaultdict(list))
        for entry, term, points in terms:
            assert isinstance(entry, int)
            by_rule[points][entry].append((new[term.factor], new[term.basis]))
        for points, products in by_rule.items():
            if points == 1:
                totals = {entry: _sum(graph, pairs) for entry, pairs in products.items()}
            else:
                totals = sum_over_points(graph, products, (points, points), self.columns)
            for entry, total in totals.items():
                self.entries[entry] = graph.add(self.entries.get(entry, graph.zero), total)

    def _take_nodes(self, run: Interpreter, outputs: list[int]) -> dict[int, int]:
        """Start the graph with what these nodes of the tape need, and give their new numbers."""
        self.graph = Graph(NODE_LIMIT)
        new = relax(run.tape, outputs, self.graph)
        self.tables: dict[str, np.ndarray] = run.expressions.tables
        self.columns = {new[n]: values for n, values in run.expressions.columns.items() if n in new}
        return new


def _sum(graph: Graph, products: Products) -> int:
    total = graph.zero
    for pair in products:
        if graph.zero not in pair:
            total = graph.add(total, graph.multiply(*pair))
    return total
