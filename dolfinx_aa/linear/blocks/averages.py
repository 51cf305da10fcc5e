"""The tangent's mean over each entity, which is enough for a smoother and quicker to apply.

With one factor for an entity, the points can give way to an orthonormal basis of the functions
that a term has. The gradients of a quadratic tetrahedron then take four values, not ten or more.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_aa.codegen.action import RANK_TOLERANCE, TILE
from dolfinx_aa.codegen.factors import Term


class Averages:
    """Those of some terms, under a quadrature rule with these positive weights."""

    def __init__(self, terms: list[Term], rule: np.ndarray) -> None:
        spans = {t.row: len(rule) if t.weights is None else 1 for t in terms}
        self._rows = {row: k for k, row in enumerate(spans)}
        self._spans = [slice(row, row + length) for row, length in spans.items()]
        roots = np.sqrt(rule / rule.sum())[:, None]
        tables = {table.tobytes(): roots * table for t in terms for table in (t.test, t.trial)}
        modes = _modes(list(tables.values()))
        self._tiles = {key: _tiles(modes.T @ table) for key, table in tables.items()}

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """The factors of the new terms, from those of the old."""
        return np.array([factors[span].sum(axis=0) for span in self._spans])

    def terms_for(self, term: Term) -> Iterator[Term]:
        """What takes the place of one, with a tile of modes for its points."""
        weights = np.full(TILE, 1.0 if term.weights is None else term.weights.sum())
        tests, trials = (self._tiles[table.tobytes()] for table in (term.test, term.trial))
        for test, trial in zip(tests, trials, strict=True):
            if test.any() and trial.any():
                yield term._replace(
                    test=test, trial=trial, row=self._rows[term.row], weights=weights
                )


def _modes(tables: list[np.ndarray]) -> np.ndarray:
    """Orthonormal columns that span the tables, padded so that each tile serves the same ones.

    They are eigenvectors of a sum of the tables' projectors, whose eigenvalues tell which.
    """
    spans = [_span(table) for table in tables]
    marks, vectors = np.linalg.eigh(
        sum((k + 1) ** 0.5 * span @ span.T for k, span in enumerate(spans))
    )
    marks = marks.round(6)
    kinds = [vectors[:, marks == mark] for mark in sorted(set(marks[marks > 0]))]
    return np.hstack([np.pad(kind, ((0, 0), (0, -kind.shape[1] % TILE))) for kind in kinds])


def _span(table: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(table, full_matrices=False)
    return left[:, sizes > RANK_TOLERANCE * sizes[0]]


def _tiles(table: np.ndarray) -> np.ndarray:
    table = np.where(np.abs(table) > RANK_TOLERANCE * np.abs(table).max(), table, 0.0)
    return table.reshape(-1, TILE, table.shape[1])
