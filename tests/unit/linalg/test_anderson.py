from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_aa import ConvergenceError, Reason, fixed_point
from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.anderson import Anderson


def linear_system(seed, n, dtype=float):
    generator = np.random.default_rng(seed)
    noise = generator.standard_normal((2, n + 1, n))
    noise = noise[0] + (1j * noise[1] if dtype is complex else 0)
    return np.diag(np.linspace(0.3, 2.5, n)) + 0.2 * noise[:n] / np.sqrt(n), noise[n]


def iterates(g, x, depth, count, alternation=1):
    anderson = Anderson(depth, lambda values: values, alternation)
    for _ in range(count):
        step = g(x) - x
        x = anderson.advance(x + step, anderson.local_products(step))
        yield x


def gmres(A, b, iterations):
    basis = (b / np.linalg.norm(b))[:, None]
    for _ in range(iterations - 1):
        basis = np.linalg.qr(np.column_stack([basis, A @ basis[:, -1]]))[0]
    return basis @ np.linalg.lstsq(A @ basis, b, rcond=None)[0]


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), dtype=st.sampled_from([float, complex]))
def test_unlimited_depth_is_gmres(seed, dtype):
    A, b = linear_system(seed, 40, dtype)

    def g(x):
        return x + b - A @ x

    for k, x in enumerate(iterates(g, np.zeros(40, dtype), 100, 20)):
        if k:
            np.testing.assert_allclose(x, g(gmres(A, b, k)), atol=1e-8)


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), depth=st.integers(1, 6), alternation=st.integers(1, 3))
def test_sliding_window_matches_a_fresh_least_squares_solve(seed, depth, alternation):
    A, b = linear_system(seed, 30)

    def g(x):
        return x + 0.3 * (b - A @ x - 0.1 * np.sin(x))

    points = [np.zeros(30)]
    for x in iterates(g, points[0], depth, 25, alternation):
        window = np.array(points[-depth - 1 :])
        images = np.array([g(point) for point in window])
        steps, expected = images - window, images[-1]
        if len(points) > 1 and len(points) % alternation == 0:
            weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=None)[0]
            expected = expected - weights @ np.diff(images, axis=0)
        np.testing.assert_allclose(x, expected, atol=1e-9)
        points.append(x)


@pytest.mark.parametrize("depth", [2, 3, 5, 50])
def test_depth_above_the_dimension_costs_nothing(depth):
    def g(x):
        return np.array([np.cos(x[1]), 0.5 * np.sin(x[0]) + 0.3 * x[1]])

    result = fixed_point(g, [0, 0], depth=depth, rtol=1e-13)
    np.testing.assert_allclose(g(result.x), result.x, atol=1e-12)
    assert result.iterations <= fixed_point(g, [0, 0], depth=2, rtol=1e-13).iterations


@pytest.mark.parametrize("depth", [1, 10, 60])
def test_at_most_two_reductions_an_iteration(depth):
    A, b = linear_system(0, 200)
    ranks = Collective(None)
    anderson, x = Anderson(depth, ranks.sum), np.zeros(200)
    for _ in range(80):
        before, step = ranks.reductions, 0.1 * (b - A @ x)
        x = anderson.advance(x + step, ranks.sum(anderson.local_products(step)))
        assert ranks.reductions - before <= 2


def test_storage_grows_with_the_window_not_the_depth():
    tracemalloc = pytest.importorskip("tracemalloc")
    tracemalloc.start()
    fixed_point(lambda x: 0.5 * x + 1, np.zeros(10_000), depth=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 80_000


def test_distributed_run_equals_the_serial_one():
    comm, rates = MPI.COMM_WORLD, np.linspace(-1.5, 0.9, 31)
    mine = np.array_split(np.arange(31), comm.size)[comm.rank]
    whole = fixed_point(lambda x: rates * x + 1, np.zeros(31), depth=40)
    part = fixed_point(lambda x: rates[mine] * x + 1, np.zeros(len(mine)), depth=40, comm=comm)
    assert abs(part.iterations - whole.iterations) <= 1
    np.testing.assert_allclose(part.x, 1 / (1 - rates[mine]), rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_keeps_shape_and_input_at_any_scale(scale):
    start = np.zeros((2, 3))

    def in_place(x):
        x[...] = scale * np.cos(x / scale)
        return x

    result = fixed_point(in_place, start)
    np.testing.assert_allclose(result.x, np.full((2, 3), 0.7390851332151607 * scale), rtol=1e-9)
    assert not start.any()


def test_damping_tames_an_unstable_map():
    assert fixed_point(lambda x: 3 - 2 * x, 0.0, depth=0, damping=0.4).x == pytest.approx(1)


@pytest.mark.parametrize(
    ("g", "reason"),
    [(lambda x: x + 1, Reason.ITERATION_LIMIT), (lambda x: x * np.nan, Reason.NOT_FINITE)],
)
def test_failure_is_reported(g, reason):
    with pytest.raises(ConvergenceError, match="Try"):
        fixed_point(g, np.ones(3), max_it=20)
    result = fixed_point(g, np.ones(3), max_it=20, error_on_nonconvergence=False)
    assert (result.converged, result.reason) == (False, reason)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(
    "keywords", [{"depth": -1}, {"damping": 0}, {"alternation": 0}, {"rtol": np.nan}]
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        fixed_point(np.cos, np.ones(2), **keywords)
