"""The sparse factor of a matrix whose rows are spread over the ranks, against dense LAPACK."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg import ordering, sharing
from dolfinx_aa.linalg.factor import PLAN_SOURCES, SOURCES, SparseLU
from dolfinx_aa.linalg.fronts import Pattern
from dolfinx_aa.linalg.subdomain import Subdomain
from support.matrices import consistent_singular_system, neumann_laplacian

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")


class Spread:
    """Every rank knows the dense matrix, but hands only its own rows to the factor."""

    def __init__(self, matrix, precision, starts=None, is_free=None):
        size, ranks = len(matrix), Collective(COMM)
        starts = np.linspace(0, size, COMM.size + 1, dtype=int) if starts is None else starts
        self.own = own = slice(*starts[COMM.rank : COMM.rank + 2])
        is_free = np.ones(size, bool) if is_free is None else is_free
        rows, columns = np.array(np.nonzero(matrix[own]), np.int32)
        rows += own.start
        self.part, values = Subdomain(ranks), matrix[rows, columns]
        pattern = self.part.divide(Pattern(rows, columns, is_free[own]), values)
        values, self.shared = self.part.entries(values), pattern.shared
        self.lu = SparseLU(Native(ranks, *PLAN_SOURCES), pattern, values, sharing.Sharing(ranks))
        self.error = self.lu.factorise(Native(ranks, *SOURCES[precision]), precision, values)

    def solve(self, rhs):
        x = self.lu.solve(self.part.extend(rhs[self.own]))
        return None if x is None else np.concatenate(COMM.allgather(self.part.restrict(x)))


@pytest.mark.parametrize("dissects", [False, True])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_solves_any_pattern_under_any_partition(precision, dissects, monkeypatch):
    """Banded, scattered or disconnected, in any units, with fixed unknowns and empty ranks."""
    monkeypatch.setattr(ordering, "DISSECTION_FLOPS", 0 if dissects else np.inf)
    for seed in range(60 * dissects, 60 * dissects + 60):
        generator = np.random.default_rng(seed)
        size, is_symmetric = generator.choice([1, 2, 17, 40, 150, 300]), seed % 2
        is_near = np.abs(np.subtract.outer(*[np.arange(size)] * 2)) < generator.choice([1, 5, 300])
        is_near &= generator.random((size, size)) < generator.choice([0.01, 0.2, 1])
        matrix = generator.uniform(-1, 1, (size, size)) * is_near
        matrix = matrix + matrix.T * is_symmetric
        matrix += np.diag((0.5 + 2 * np.abs(matrix).sum(1)) * generator.choice([-1, 1], size))
        left = 10.0 ** (generator.uniform(-12, 12, size) * generator.integers(2))
        right = left if is_symmetric else np.ones(size)
        free, rhs = generator.random(size) < 0.9, generator.standard_normal(size)
        free[0], expected = True, np.zeros(size)
        expected[free] = np.linalg.solve(matrix[np.ix_(free, free)], rhs[free])
        cuts = np.sort(generator.integers(-size // 4, size + 2, COMM.size - 1)).clip(0, size)

        spread = Spread(matrix * np.outer(left, right), precision, [0, *cuts, size], free)
        tolerance = 2000 * np.finfo(precision).eps
        assert spread.error < tolerance and (spread.lu.is_symmetric or not is_symmetric), seed
        np.testing.assert_allclose(spread.solve(left * rhs) * right, expected, 0, tolerance)


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_solves_a_singular_system_only_if_it_is_consistent(parts, is_symmetric):
    matrix, rhs = consistent_singular_system(parts, is_symmetric)
    spread = Spread(matrix, np.float64)
    assert spread.error < 1e-10 and spread.lu.is_singular
    np.testing.assert_allclose(matrix @ spread.solve(rhs), rhs, atol=1e-10)
    assert spread.solve(rhs + 1e-3) is None


def test_a_grid_is_cut_along_one_line_and_a_multiplier_is_shared():
    matrix = np.pad(neumann_laplacian(24) + 0.1 * np.eye(576), (1, 0), constant_values=1e-3)
    matrix[0, 0], rhs = 0, np.cos(np.arange(577))
    spread, expected = Spread(matrix, np.float64), np.linalg.solve(matrix, rhs)
    assert spread.shared == 24 * (COMM.size - 1) + 1
    assert len(spread.lu.fronts.order) <= 577 // COMM.size + 1 + spread.shared
    np.testing.assert_allclose(spread.solve(rhs), expected, 0, 1e-9 * np.abs(expected).max())


def test_an_entry_that_is_not_finite_on_one_rank_is_known_on_all():
    matrix = neumann_laplacian(14) + np.eye(196)
    matrix[-1, -2] = np.nan
    spread = Spread(matrix, np.float32)
    assert not spread.error < 0.02 and spread.solve(np.ones(196)) is None


def test_all_ranks_refuse_a_factor_that_would_not_fit_on_one(monkeypatch):
    monkeypatch.setattr(sharing, "UNCHECKED_BYTES", 0)
    monkeypatch.setattr(sharing, "MEMORY_SHARE", 0.8 * COMM.rank)
    with pytest.raises(MemoryError, match="MB is free"):
        Spread(neumann_laplacian(14) + np.eye(196), np.float64)
