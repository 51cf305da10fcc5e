"""Replaces the columns of basis tables by fewer that span them.

The seven x-derivatives of a quadratic tetrahedron are linear, so four columns hold them all.
Coefficients are mixed once for each cell, and the loop over points reads only those four.
"""

import re
from collections import defaultdict
from functools import reduce

import numpy as np

from dolfinx_aa.codegen.graph import Graph, Level

Expansions = dict[int, list[tuple[float, int]]]
"""Columns as Σ weight·column, in which the graph's one is the constant column."""

_TABLE_AND_LOOP = re.compile(r"(\w+).*\[(q\d+)\]")
_MOST_COLUMNS = 40  # the mixing grows with their square
_LARGEST_WEIGHT = 16.0  # more would lose digits to cancellation
_ROUNDING = 2e-14


def with_fewer_columns(
    graph: Graph, entries: dict[int, int], columns: dict[int, np.ndarray]
) -> dict[int, int]:
    """The same entries, rewritten. ``columns`` has the values of table nodes at the points."""
    needed = graph.needed_for(list(entries.values()))
    expansions = _expansions(graph, {n: columns[n] for n in needed if n in columns})
    whole = {arg for n in needed if graph.nodes[n].op != "+" for arg in graph.nodes[n].args}
    new: dict[int, int] = {}
    for n in needed:
        op, args, data, level = graph.nodes[n]
        if op == "sum":
            new[n] = _tested(graph, new[args[0]], data, expansions)
        elif op == "+" and n in whole and (mixed := _interpolated(graph, n, expansions)):
            new[n] = mixed
        else:
            new[n] = graph.node(op, *(new[arg] for arg in args), data=data, level=level)
    return {entry: new[node] for entry, node in entries.items()}


def _expansions(graph: Graph, columns: dict[int, np.ndarray]) -> Expansions:
    """Every column of the tables that have more than they need."""
    tables = defaultdict(list)
    for node in columns:
        tables[_TABLE_AND_LOOP.findall(str(graph.nodes[node].data))[0]].append(node)
    expansions: Expansions = {}
    kept: dict[str, list[int]] = defaultdict(lambda: [graph.one])
    for (_, loop), nodes in tables.items():
        if len(nodes) > _MOST_COLUMNS:
            continue
        values = np.column_stack([columns[node] for node in nodes])
        # What earlier tables kept comes first, so that a loop's tables share their columns.
        candidates = {n: columns.get(n, np.ones(len(values))) for n in kept[loop] + nodes}
        chosen = _spanning(candidates, values)
        if not 0 < len(chosen) < len(nodes):
            continue
        basis = np.column_stack([candidates[n] for n in chosen])
        weights = np.linalg.lstsq(basis, values, rcond=None)[0]
        weights = np.where(abs(weights - weights.round()) < _ROUNDING, weights.round(), weights)
        is_exact = abs(basis @ weights - values).max() <= _ROUNDING * abs(values).max()
        if is_exact and abs(weights).max() <= _LARGEST_WEIGHT:
            kept[loop] += chosen
            for node, mix in zip(nodes, weights.T, strict=True):
                expansions[node] = [(w, n) for w, n in zip(mix, chosen, strict=True) if w]
    return expansions


def _spanning(candidates: dict[int, np.ndarray], values: np.ndarray) -> list[int]:
    """The earliest candidates that are a basis for the columns of ``values``."""

    def rank(*parts: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(np.column_stack(parts), tol=1e-10))

    span, chosen = rank(values), list[int]()
    for node, column in candidates.items():
        is_new = rank(column, *(candidates[n] for n in chosen)) > len(chosen)
        if is_new and rank(values, column) == span:
            chosen.append(node)
    return chosen


def _interpolated(graph: Graph, node: int, expansions: Expansions) -> int | None:
    """Σ value·column on the kept columns, or None if the node is no such sum."""
    products, others = _terms(graph, node, expansions)
    if others or any(graph.nodes[value].level == Level.POINT for value, _ in products):
        return None
    mixed: dict[int, int] = defaultdict(lambda: graph.zero)
    for value, column in products:
        for weight, kept in expansions[column]:
            mixed[kept] = graph.add(mixed[kept], graph.multiply(value, graph.number(weight)))
    return reduce(graph.add, (graph.multiply(mixed[kept], kept) for kept in sorted(mixed)))


def _tested(graph: Graph, node: int, loop: object, expansions: Expansions) -> int:
    """The sum over the points, from sums against the kept columns, which entries share."""

    def summed(term: int) -> int:
        return graph.node("sum", term, data=loop, level=Level.CELL)

    products, others = _terms(graph, node, expansions)
    if not products:
        return summed(node)
    parts = [
        graph.multiply(summed(graph.multiply(integrand, kept)), graph.number(weight))
        for integrand, column in products
        for weight, kept in expansions[column]
    ]
    return reduce(graph.add, parts, summed(reduce(graph.add, others)) if others else graph.zero)


def _terms(
    graph: Graph, node: int, expansions: Expansions
) -> tuple[list[tuple[int, ...]], list[int]]:
    """A sum's products with an expanded column, as (factor, column), and its other terms."""
    products, others, pending = [], [], [node]
    while pending:
        op, args, *_ = graph.nodes[term := pending.pop()]
        if op == "+":
            pending += args
        elif op == "*" and (args[0] in expansions or args[1] in expansions):
            products.append(args if args[1] in expansions else args[::-1])
        else:
            others.append(term)
    return products, others
