"""A bilinear form's tangent at the quadrature points, a few hundred entities at a time."""

import ctypes
import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.check import require_agreement
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.spaces import entity_dofs
from dolfinx_aa.codegen.tangent import emit_tangent
from dolfinx_aa.codegen.tensors import ElementMatrices
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

BATCH = 8
"""Entities that action.c takes together. A span starts at a multiple of this in its group."""
_SPAN_BYTES = 6e6  # of factors, so that they stay in the cache
_CHECKED_ENTITIES = 12


class Term(NamedTuple):
    """A[rows[i]][columns[j]] += Σ f[q]·test[q][i]·trial[q][j], over the points q.

    Attributes:
        loop: The number of its quadrature rule.
        row: Of the factors. f[q] stands in row + q, unless there are weights.
        weights: If given, f[q] is weights[q] times the one value in that row.
    """

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    test: np.ndarray
    trial: np.ndarray
    loop: int
    row: int
    weights: np.ndarray | None


class Group(NamedTuple):
    """Entities that read the same tables, from number ``first`` on, each with its cell."""

    first: int
    cells: np.ndarray
    terms: list[Term]


class Contraction:
    """Sums factors against tables, as Σ f[q]·table[q][k] over some terms and their points."""

    def __init__(self, tables: Iterable[tuple[Term, np.ndarray]]) -> None:
        by_row: dict[int, np.ndarray] = {}
        for term, table in tables:
            lines = table if term.weights is None else [term.weights @ table]
            for row, line in enumerate(lines, term.row):
                by_row[row] = by_row.get(row, 0) + line
        self._rows = np.array(list(by_row))
        self._matrix = np.array(list(by_row.values()))

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """The sums as [entity][k]."""
        return factors[self._rows].T @ self._matrix


def outer(test: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """The table that gives an element matrix, row after row."""
    return (test[:, :, None] * trial[:, None, :]).reshape(len(test), -1)


class TangentKernel(Kernel):
    """That of one integral. Construction is collective.

    Attributes:
        groups: Its entities on this rank.
        rules: The quadrature weights by their loop, where they can be told from other tables.

    Raises:
        Unsupported: It has no such kernel.
    """

    def __init__(self, ranks: Collective, form: Any, integral: Integral) -> None:
        if integral.kind == "interior_facet" or not compat.can_split(form):
            raise Unsupported("it couples neighbouring cells, or several meshes")
        super().__init__(ranks, form, integral, "jacobian", emit_tangent)
        found = json.loads(ctypes.c_char_p.in_dll(self.library, "description").value or b"")
        tables = {name: np.array(table) for name, table in found["tables"].items()}
        self.groups = [
            Group(first, self._cells[first:end, 0], [_term(t, tables, own) for t in found["terms"]])
            for first, end, *own in self._groups.tolist()
            if end > first
        ]
        self.rules = {len(t): t for name, t in tables.items() if name.startswith("weights")}
        self._factors = max(found["factors"], 1)

    def spans(self, group: Group, constants: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Places in a group, and their factors as [row][entity], until the next are asked for."""
        batches = max(int(_SPAN_BYTES / (8 * BATCH * self._factors)), 8)
        # An odd number of cache lines, so that the rows do not compete for the same ones.
        length = BATCH * (min(batches, -(-len(group.cells) // BATCH)) | 1)
        out = np.zeros((self._factors, length))
        for start in range(0, len(group.cells), length):
            stop = min(start + length, len(group.cells))
            self.add_to(out, constants, np.array([group.first + start, group.first + stop, length]))
            yield slice(start, stop), out[:, : stop - start]

    def add_product(self, y: np.ndarray, x: np.ndarray, constants: np.ndarray) -> None:
        """Add the integral's matrix times x to y, in double precision and with nothing stored."""
        spaces = self._native.function_spaces
        for group in self.groups:
            for span, factors in self.spans(group, constants):
                rows, columns = (entity_dofs(V, group.cells[span, None]).T for V in spaces)
                np.add.at(
                    y, rows.ravel(), _product(group.terms, factors, x[columns], len(rows)).ravel()
                )


def _product(terms: list[Term], factors: np.ndarray, x: np.ndarray, rows: int) -> np.ndarray:
    """The element matrices times x, which like the result is [unknown][entity]."""
    values: dict[tuple[Any, ...], np.ndarray] = {}
    fluxes: dict[tuple[Any, ...], tuple[Term, np.ndarray]] = {}
    for term in terms:
        if (key := (term.columns, term.trial.tobytes())) not in values:
            values[key] = term.trial @ x[list(term.columns)]
        if term.weights is None:
            flux = factors[term.row : term.row + len(term.test)] * values[key]
        else:
            flux = np.outer(term.weights, factors[term.row]) * values[key]
        _, total = fluxes.setdefault((term.rows, term.test.tobytes()), (term, flux))
        if total is not flux:
            total += flux
    y = np.zeros((rows, x.shape[1]))
    for term, flux in fluxes.values():
        y[list(term.rows)] += term.test.T @ flux
    return y


def require_stock_tangent(ranks: Collective, form: Any, integral: Integral) -> None:
    """Raise `Unsupported` unless the factors give the stock kernel's matrices, on a sample."""
    sample = integral.sample(_CHECKED_ENTITIES)
    kernel = TangentKernel(ranks, form, sample)
    stock = ElementMatrices(form, sample._replace(entities=kernel._entities))
    shape = stock(compat.pack_constants(form)).shape
    products = []
    for group in kernel.groups:
        for place in {term[:2] for term in group.terms}:
            tables = ((t, outer(t.test, t.trial)) for t in group.terms if t[:2] == place)
            products.append((group, np.ix_(*place), Contraction(tables)))

    def fused(constants: np.ndarray) -> np.ndarray:
        matrices = np.zeros(shape)
        factors = {g.first: next(kernel.spans(g, constants))[1] for g in kernel.groups}
        for group, (rows, columns), product in products:
            own = matrices[group.first : group.first + len(group.cells)]
            own[:, rows, columns] += product(factors[group.first]).reshape(
                -1, rows.size, columns.size
            )
        return matrices.ravel()

    require_agreement(ranks, form, [sample], lambda constants: stock(constants).ravel(), fused)


def _term(found: dict[str, Any], tables: dict[str, np.ndarray], own: list[int]) -> Term:
    def values(basis: dict[str, Any]) -> np.ndarray:
        *facet, point = (own[i[0]] if isinstance(i, list) else i for i in basis["indices"])
        table = tables[basis["table"]][tuple(facet)]
        return table if basis["varies"] else np.tile(table[point], (found["points"], 1))

    place = tuple(found["rows"]), tuple(found["columns"])
    weights = None if found["weights"] is None else np.array(found["weights"])
    bases = values(found["test"]), values(found["trial"])
    return Term(*place, *bases, found["loop"], found["row"], weights)
