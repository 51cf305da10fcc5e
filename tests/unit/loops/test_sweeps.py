"""`fixed_point` on Functions, its safeguard, and the one-step `Anderson`."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_aa import Anderson, ConvergenceError, fixed_point
from support import problems

pytestmark = pytest.mark.real


def scalars(count):
    V = fem.functionspace(problems.square(5), ("P", 1))
    return V.tabulate_dof_coordinates()[:, 0], *(fem.Function(V) for _ in range(count))


def plain_count(g, x, atol):
    for count in range(1, 10_000):
        x, before = g(x), x
        if np.linalg.norm(x - before) <= atol:
            return x, count
    raise AssertionError("the plain loop does not converge")


def test_a_sweep_sees_right_ghosts_and_the_functions_end_as_it_left_them():
    x, u = scalars(1)
    left = []

    def sweep():
        ghosted = u.copy()
        ghosted.x.scatter_forward()
        np.testing.assert_array_equal(ghosted.x.array, u.x.array)
        u.x.array[:] = 0.95 * x * u.x.array + 1
        u.x.scatter_forward()
        left.append(u.x.array.copy())
        return "ignored"

    found = fixed_point(sweep, u)
    assert found.x is u and len(left) == found.iterations + 1 < 15
    np.testing.assert_array_equal(u.x.array, left[-1])
    np.testing.assert_allclose(u.x.array, 1 / (1 - 0.95 * x), rtol=1e-8)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_small_field_is_accelerated_like_a_large_one(is_mixed):
    x, large, small = scalars(2)
    x0, parts = [large, small], [(large.x.array, slice(None), x), (small.x.array, slice(None), x)]
    if is_mixed:
        W = problems.mixed_space(large.function_space.mesh, (1, ()), (1, ()))
        x0, parts = fem.Function(W), []
        for V, dofs in (W.sub(i).collapse() for i in (0, 1)):
            parts.append((x0.x.array, np.ravel(dofs), V.tabulate_dof_coordinates()[:, 0]))

    def sweep():
        for (array, dofs, at), rate, size in zip(parts, (0.5, 0.99), (1e9, 1e-9), strict=True):
            array[dofs] = rate * at * array[dofs] + size

    fixed_point(sweep, x0, depth=20, rtol=1e-14)
    array, dofs, at = parts[1]
    np.testing.assert_allclose(array[dofs], 1e-9 / (1 - 0.99 * at), rtol=1e-5)


def test_every_iterate_is_within_the_bounds():
    x, u, w, upper = scalars(3)
    upper.x.array[:] = 2 + x
    upper.x.scatter_forward()

    def sweep():
        assert (u.x.array <= upper.x.array).all() and (w.x.array >= -3).all()
        u.x.array[:] = np.minimum(0.9 * u.x.array + 0.5, upper.x.array)
        w.x.array[:] = np.maximum(0.9 * w.x.array - 0.5, -3)

    fixed_point(sweep, [u, w], bounds=([None, -3], [upper, 0]))
    np.testing.assert_allclose(u.x.array, 2 + x)
    np.testing.assert_allclose(w.x.array, -3)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "above"),
        (0, "a pair"),
        (("a", 1), "a number or"),
        (([0, 0], 1), "needs 1"),
    ],
)
def test_bad_bounds_are_named_before_any_sweep(bounds, message):
    _, u = scalars(1)
    with pytest.raises((TypeError, ValueError), match=message):
        fixed_point(pytest.fail, u, bounds=bounds)


def test_an_error_on_one_rank_or_a_nan_is_raised_on_all():
    _, u = scalars(1)
    with pytest.raises((ZeroDivisionError, RuntimeError), match="division"):
        fixed_point(lambda: 1 / MPI.COMM_WORLD.rank, u)
    with pytest.raises(ConvergenceError, match="NOT_FINITE"):
        fixed_point(lambda: MPI.COMM_WORLD.rank or u.x.array.fill(np.nan), u)


def test_it_leaves_an_unstable_fixed_point_as_the_plain_loop_does():
    def g(x):
        return x + 0.02 * (x - x**3)

    start = np.linspace(0.01, 0.02, 5)
    expected, count = plain_count(g, start, 1e-8)
    np.testing.assert_allclose(fixed_point(g, start).x, 0, atol=1e-6)  # with no safeguard
    found = fixed_point(g, start, bounds=(-2, 2), rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.x, expected, atol=1e-5)
    assert found.iterations < count / 2


@settings(max_examples=40)
@given(seed=st.integers(0, 1000), radius=st.floats(0.3, 0.97), skew=st.floats(0, 3))
def test_a_loop_that_converges_is_never_much_slower(seed, radius, skew):
    generator = np.random.default_rng(seed)
    basis = np.eye(20) + skew * generator.standard_normal((20, 20)) / 10
    G = basis @ generator.standard_normal((20, 20)) @ np.linalg.inv(basis)
    G *= radius / np.abs(np.linalg.eigvals(G)).max()
    expected, count = plain_count(lambda x: G @ x + 1, np.zeros(20), 1e-8)
    found = fixed_point(lambda x: G @ x + 1, np.zeros(20), bounds=(None, None), rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.x, expected, atol=1e-4)
    assert found.iterations + 1 <= 1.2 * count


@pytest.mark.parametrize("lowest", [0.0, -3.0])
def test_one_step_at_a_time_on_any_number_of_ranks(lowest):
    comm = MPI.COMM_WORLD
    rates = np.array_split(np.linspace(lowest, 0.95, 12), comm.size)[comm.rank]
    anderson = Anderson(depth=12, comm=comm)
    for load in (1.0, -2e-200):
        anderson.reset()
        x = np.zeros(len(rates))
        for _ in range(25):
            x = anderson.step(x, rates * x + load)
        np.testing.assert_allclose(x, load / (1 - rates), rtol=1e-7)


def test_a_step_keeps_none_of_the_callers_arrays():
    anderson, x, image = Anderson(), np.zeros((2, 2)), np.zeros((2, 2))
    for _ in range(12):
        x[:] = anderson.step(x, np.cos(x, out=image))
    np.testing.assert_allclose(x, 0.7390851332151607)
    for bad, message in [(x, "same memory"), (x[0], "shape"), (x * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            anderson.step(x, bad)


def test_a_leap_that_raises_the_residual_is_undone_and_the_next_is_shorter():
    """The steps shrink as if towards 100, but beyond 1.5 the map is far steeper."""

    def g(x):
        seen.append(x[0])
        return x + 0.01 * (100 - x) / 100 - 0.5 * np.maximum(x - 1.5, 0)

    seen = []
    found = fixed_point(g, np.zeros(1), bounds=(None, None))
    assert seen[:4] == pytest.approx([0, 0.01, 100, 0.02], rel=1e-3)
    assert max(seen[4:]) < 51
    assert found.x == pytest.approx(0.76 / 0.5001) and found.iterations < 150 / 2
