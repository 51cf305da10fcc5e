"""Sums over quadrature points, rearranged to leave as little as possible inside the loop.

Terms that are linear in the coefficients, such as (u - uₙ)v, can be integrated on the reference
cell once, here. Factors that are constant on a cell can be multiplied out before the loop.
Neither always pays, so each combination is built and the one with the fewest operations is kept.
"""

import itertools
import math

import numpy as np

from dolfinx_aa.codegen.graph import Graph, Level

Loop = tuple[int, int]
"""The number N in the name qN of a loop's counter, and its points."""
Products = list[tuple[int, int]]
Terms = dict[tuple[int, tuple[int, ...]], int]
"""Σ coefficient·atom·Πtables as {(atom, tables): coefficient}; only coefficients are steady."""

_MOST_TERMS = 40


def sum_over_points(
    graph: Graph, entries: dict[int, Products], loop: Loop, columns: dict[int, np.ndarray]
) -> dict[int, int]:
    """For each entry, the node of its products summed over the points.

    Args:
        graph: Holds the nodes.
        entries: (integrand, basis function) pairs.
        loop: The quadrature loop.
        columns: The values of each table node that varies with the point alone.
    """
    variants = []
    for integrate, flatten in itertools.product(("none", "values", "all"), (False, True)):
        summer = _Summer(graph, loop, columns, integrate, flatten)
        variants.append({entry: summer.total(products) for entry, products in entries.items()})
    return min(variants, key=lambda sums: graph.work(list(sums.values()), loop[1]))


class _Summer:
    def __init__(
        self,
        graph: Graph,
        loop: Loop,
        columns: dict[int, np.ndarray],
        integrate: str,
        flatten: bool,
    ) -> None:
        self._graph, self._loop, self._columns = graph, loop, columns
        self._integrate, self._flatten = integrate, flatten
        self._terms_of: dict[int, Terms] = {}
        self._parts_of: dict[int, tuple[dict[tuple[int, ...], int], Terms, int]] = {}

    def total(self, products: Products) -> int:
        graph = self._graph
        inside = outside = graph.zero
        for integrand, basis in products:
            if graph.zero in (integrand, basis):
                continue
            is_steady = graph.nodes[basis].level < Level.POINT
            if not is_steady and basis not in self._columns:
                inside = graph.add(inside, graph.multiply(integrand, basis))
                continue
            linear, rest, rest_node = self._parts(integrand)
            for tables, coefficient in linear.items():
                weight = self._integral(tables if is_steady else (*tables, basis))
                if weight != graph.zero:
                    weight = graph.multiply(weight, basis) if is_steady else weight
                    outside = graph.add(outside, graph.multiply(coefficient, weight))
            if rest and is_steady:  # entries can share one sum
                steady, varying = graph.split(rest_node)
                shared = graph.multiply(steady, self._sum(varying))
                outside = graph.add(outside, graph.multiply(shared, basis))
            elif rest:
                inside = graph.add(inside, graph.multiply(rest_node, basis))
        return outside if inside == graph.zero else graph.add(outside, self._sum(inside))

    def _sum(self, node: int) -> int:
        return self._graph.node("sum", node, data=self._loop, level=Level.CELL)

    def _integral(self, tables: tuple[int, ...]) -> int:
        values = math.prod((self._columns[t] for t in tables), start=np.ones(self._loop[1]))
        total = math.fsum(values)
        return self._graph.number(total if abs(total) > 4e-15 * np.abs(values).sum() else 0.0)

    def _parts(self, node: int) -> tuple[dict[tuple[int, ...], int], Terms, int]:
        """The coefficient of each product of tables, the other terms, and their node."""
        if node not in self._parts_of:
            graph, linear, rest = self._graph, dict[tuple[int, ...], int](), Terms()
            for (atom, tables), coefficient in self._terms(node).items():
                expansion = [(graph.one, ())] if atom == graph.one else self._interpolant(atom)
                if not expansion or not self._may_integrate(tables + expansion[0][1]):
                    rest[atom, tables] = coefficient
                    continue
                for value, table in expansion:
                    part = graph.multiply(coefficient, value)
                    linear[tables + table] = graph.add(linear.get(tables + table, graph.zero), part)
            rest_node = self._node(rest) if linear or self._flatten else node
            self._parts_of[node] = linear, rest, rest_node
        return self._parts_of[node]

    def _may_integrate(self, tables: tuple[int, ...]) -> bool:
        if self._integrate == "values":  # FFCx marks the tables of derivatives with _D
            return not any("_D" in str(self._graph.nodes[table].data) for table in tables)
        return self._integrate == "all"

    def _interpolant(self, node: int) -> list[tuple[int, tuple[int, ...]]]:
        """The node as Σ value·table, if it is a coefficient's value or derivative at the point."""
        graph, pending = self._graph, [node]
        expansion: list[tuple[int, tuple[int, ...]]] = []
        while pending:
            op, args, *_ = graph.nodes[pending.pop()]
            op = {"add": "+", "mul": "*"}.get(op, op)  # a linear term needs no exact value
            kinds = [graph.nodes[arg].op for arg in args]
            if op == "+":
                pending += [arg for arg in args if arg != graph.zero]
            elif op == "*" and "w" in kinds and args[1 - kinds.index("w")] in self._columns:
                expansion.append((args[kinds.index("w")], (args[1 - kinds.index("w")],)))
            else:
                return []
        return expansion

    def _terms(self, node: int) -> Terms:
        if node not in self._terms_of:
            terms = self._expand(node)
            whole: Terms = {(node, ()): self._graph.one}
            self._terms_of[node] = terms if 0 < len(terms) <= _MOST_TERMS else whole
        return self._terms_of[node]

    def _expand(self, node: int) -> Terms:
        graph = self._graph
        op, args, _, level = graph.nodes[node]
        if level < Level.POINT:
            return {(graph.one, ()): node}
        if node in self._columns:
            return {(graph.one, (node,)): graph.one}
        if op not in ("+", "neg", "*") or self._interpolant(node):
            return {}
        parts = [self._terms(arg) for arg in args]
        if op == "neg":
            return {key: graph.negate(value) for key, value in parts[0].items()}
        if op == "+":
            return parts[0] | {
                key: graph.add(parts[0].get(key, graph.zero), value)
                for key, value in parts[1].items()
            }
        for factor, other in (parts, parts[::-1]):
            (atom, tables), scale = next(iter(factor.items()))
            if len(factor) == 1 and atom == graph.one:
                return {(a, t + tables): graph.multiply(c, scale) for (a, t), c in other.items()}
        if not self._flatten:
            return {}
        steady, varying = graph.split(graph.multiply(*map(self._node, parts)))
        return {(varying, ()): steady}

    def _node(self, terms: Terms) -> int:
        graph, by_tables = self._graph, dict[tuple[int, ...], int]()
        for (atom, tables), coefficient in terms.items():
            term = graph.multiply(coefficient, atom)
            by_tables[tables] = graph.add(by_tables.get(tables, graph.zero), term)
        total = graph.zero
        for tables, node in by_tables.items():
            for table in tables:
                node = graph.multiply(node, table)
            total = graph.add(total, node)
        return total
