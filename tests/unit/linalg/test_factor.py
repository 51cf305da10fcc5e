"""The sparse factor on its own, against dense LAPACK and known solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg import memory, sharing
from dolfinx_aa.linalg.factor import PLAN_SOURCES, SOURCES, SparseLU
from dolfinx_aa.linalg.fronts import Pattern
from support.matrices import consistent_singular_system, differences, neumann_laplacian

pytestmark = pytest.mark.serial
PRECISIONS = [np.float32, np.float64]


def factored(size, rows, columns, values, precision, is_free=None):
    is_free = np.ones(size, bool) if is_free is None else is_free
    pattern = Pattern(rows.astype(np.int32), columns.astype(np.int32), is_free)
    lu = SparseLU(Native(Collective(None), *PLAN_SOURCES), pattern, values)
    return lu, lu.factorise(Native(Collective(None), *SOURCES[precision]), precision, values)


def from_dense(matrix, precision):
    matrix = np.array(matrix, float)
    rows, columns = np.nonzero((matrix != 0) | (matrix.T != 0))
    return factored(len(matrix), rows, columns, matrix[rows, columns], precision)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 1000),
    nodes=st.sampled_from([1, 2, 15, 16, 17, 33, 120, 300]),
    block=st.sampled_from([1, 3]),
    per_row=st.sampled_from([0, 1, 3, 20]),
    spread=st.sampled_from([0, 12]),
    is_symmetric=st.booleans(),
    precision=st.sampled_from(PRECISIONS),
)
def test_solves_any_pattern_as_lapack_does(
    seed, nodes, block, per_row, spread, is_symmetric, precision
):
    """Indefinite, disconnected or dense, with repeated entries, fixed unknowns and any units."""
    generator, size = np.random.default_rng(seed), nodes * block
    within = np.indices((block, block)).reshape(2, 1, -1)
    ends = np.hstack([generator.integers(nodes, size=(2, nodes * per_row)), [range(nodes)] * 2])
    rows, columns = (block * ends[:, :, None] + within).reshape(2, -1)
    values = generator.uniform(-1, 1, len(rows))
    if is_symmetric:
        rows, columns, values = np.r_[rows, columns], np.r_[columns, rows], np.r_[values, values]
    diagonal = (0.5 + np.bincount(rows, np.abs(values), size)) * generator.choice([-1, 1], size)
    rows, columns = (np.append(indices, np.arange(size)) for indices in (rows, columns))
    values, dense = np.append(values, diagonal), np.zeros((size, size))
    np.add.at(dense, (rows, columns), values)
    left = 10.0 ** generator.uniform(-spread, spread, size)
    right = left if is_symmetric else np.ones(size)
    free, rhs = generator.random(size) < 0.9, generator.standard_normal(size)
    free[0], expected = True, np.zeros(size)
    expected[free] = np.linalg.solve(dense[np.ix_(free, free)], rhs[free])

    values = values * (left[rows] * right[columns])
    lu, error = factored(size, rows, columns, values, precision, free)
    tolerance = 2000 * np.finfo(precision).eps
    assert error < tolerance and (lu.is_symmetric or not is_symmetric)
    for unit in (1, 1e-60):
        np.testing.assert_allclose(
            lu.solve(unit * left * rhs) * right / unit, expected, 0, tolerance
        )
    expected[free] = np.linalg.solve(dense[np.ix_(free, free)].T, rhs[free])
    np.testing.assert_allclose(lu.solve(right * rhs, True) * left, expected, 0, 10 * tolerance)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("other", [2, 4])
def test_pivots_past_a_zero_diagonal(precision, other):
    lu, error = from_dense([[0, 2], [other, 0]], precision)
    assert error < 1e-6
    np.testing.assert_allclose(lu.solve(np.array([2.0, 2 * other])), [2, 1], 1e-6)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_owns_up_to_an_entry_that_is_not_finite(precision, entry):
    assert not from_dense([[1, entry], [0, 1]], precision)[1] < 0.02


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("size", [10, 30, 100, 600])
def test_the_error_bounds_that_of_a_bent_beam(precision, size):
    curvature = np.diff(np.eye(size + 2), 2, axis=0)[:, 2:]
    stiffness, shape = curvature.T @ curvature, np.arange(1.0, size + 1) ** 2
    lu, error = from_dense(stiffness, precision)
    if error < 0.02:
        assert np.abs(lu.solve(stiffness @ shape) - shape).max() <= error * shape.max()
    assert error < 1e-3 or (precision is np.float32 and size > 10)


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_solves_a_singular_system_only_if_it_is_consistent(parts, is_symmetric):
    matrix, rhs = consistent_singular_system(parts, is_symmetric)
    assert not from_dense(matrix, np.float32)[1] < 0.02
    lu, error = from_dense(matrix, np.float64)
    assert error < 1e-10 and len(lu.dropped) == parts
    np.testing.assert_allclose(matrix @ lu.solve(rhs), rhs, atol=1e-10)
    assert lu.solve(rhs + 1e-3) is None


def test_a_nearly_singular_matrix_keeps_all_its_equations():
    lu, error = from_dense(neumann_laplacian(14) + 1e-11 * np.eye(196), np.float64)
    assert error < 1e-3 and not lu.dropped.size


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_multiplier_that_touches_every_unknown(precision):
    matrix = np.pad(neumann_laplacian(14) + 0.1 * np.eye(196), (1, 0), constant_values=1e-3)
    matrix[0, 0], rhs = 0, np.cos(np.arange(197))
    lu, error = from_dense(matrix, precision)
    expected = np.linalg.solve(matrix, rhs)
    assert error < 1e-4
    np.testing.assert_allclose(lu.solve(rhs), expected, 0, 1e-4 * np.abs(expected).max())


def test_a_pattern_is_planned_once_and_a_band_gets_no_wider():
    size = 300
    shuffle = np.random.default_rng(0).permutation(size)
    band = (differences(size).T @ differences(size) + np.eye(size))[np.ix_(shuffle, shuffle)]
    first, second = from_dense(band, np.float32)[0], from_dense(3 * band, np.float64)[0]
    assert first.fronts is second.fronts
    assert np.diff(first.fronts.starts).max() <= 2


def test_refuses_a_factor_that_would_not_fit(monkeypatch):
    monkeypatch.setattr(sharing, "UNCHECKED_BYTES", 0)
    monkeypatch.setattr(sharing, "MEMORY_SHARE", 5e4 / memory.free_bytes())
    with pytest.raises(MemoryError, match="MB is free"):
        from_dense(neumann_laplacian(14) + np.eye(196), np.float64)


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/b/memory.current": "1"}, 9 * 1024),
        (
            "0::/a/b",
            {"a/memory.max": "900", "a/memory.current": "500", "a/memory.stat": "inactive_file 7"},
            407,
        ),
        (
            "4:memory:/a",
            {"memory/memory.limit_in_bytes": "800", "memory/memory.usage_in_bytes": "100"},
            700,
        ),
    ],
)
def test_free_memory_is_the_least_of_the_machine_and_its_cgroups(tmp_path, line, files, expected):
    assert memory.free_bytes(tmp_path) == np.inf
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/meminfo": "MemTotal: 99 kB\nMemAvailable: 9 kB", "proc/self/cgroup": line}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.free_bytes(tmp_path) == expected
