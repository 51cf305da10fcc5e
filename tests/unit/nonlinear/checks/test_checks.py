"""Each check by itself, on an equation with no mesh."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import Reason, tuning
from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linear.base import InverseNorms
from dolfinx_aa.nonlinear.checks import answer, stiff_rows
from dolfinx_aa.nonlinear.checks.root import Forecast, RoundingLevels
from dolfinx_aa.nonlinear.checks.stopping import StoppingTest
from dolfinx_aa.nonlinear.checks.tolerances import Norms, Tolerances
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.sub_iterations import SubIterations
from dolfinx_aa.trace import Event
from support.scalar import Equation, Multiple, square_root

pytestmark = [pytest.mark.serial, pytest.mark.real]
EPS = np.finfo(float).eps


def linear(slope, x, **options):
    return Equation(lambda x: slope * (x - 3), lambda x: slope, x, **options)


@pytest.mark.parametrize(
    ("tolerances", "reason"),
    [
        (Tolerances(residual_atol=2e-6), Reason.CONVERGED_RESIDUAL),
        (Tolerances(residual_rtol=2e-8), Reason.CONVERGED_RESIDUAL),
        (Tolerances(residual_rtol=2e-8, rtol_is_per_step=True), None),
        (Tolerances(residual_atol=2e-6, min_it=4), None),
        (Tolerances(step_atol=2e-3), Reason.CONVERGED_INCREMENT),
        (Tolerances(step_rtol=2e-3), Reason.CONVERGED_INCREMENT),
        (Tolerances(step_stol=2e-4), Reason.CONVERGED_INCREMENT),
        (Tolerances(0, 5e-7, 5e-9, False, 5e-4, 5e-4, 5e-5), None),
        (Tolerances(divergence=1e-9), Reason.DIVERGED),
    ],
)
def test_the_scripts_tolerances(tolerances, reason):
    norms = Norms(3, residual=1e-6, step=1e-3, solution=10, first_residual=100, first_step=1)
    assert tolerances.verdict(norms) is reason
    if tolerances.min_it == 0 and not tolerances.rtol_is_per_step:
        slack, nearest = tolerances.slack(norms)
        assert (nearest if slack > 1 else None) is (None if reason is Reason.DIVERGED else reason)


@given(st.floats(1e-14, 1e-2))
def test_a_sub_iterate_is_never_asked_for_less_than_the_tolerance(rtol):
    tolerances, accuracy = Tolerances(residual_rtol=rtol), tuning.DEFAULT.accuracy
    sensitive, usual = (tolerances.accuracy(accuracy, 1.0, flag) for flag in (True, False))
    assert sensitive <= usual <= rtol


def iterate_plainly(equation, factor, tolerances, limit):
    """Picard's iteration under the stopping test: its estimate, where it ends, and why."""
    context, state = equation.context(tolerances)
    test = StoppingTest(context, state, Multiple(factor), InverseNorms(), 1e-8)
    iterations, event = SubIterations(context, test), None
    while event is None and context.history.sub_iterations < limit:
        state, event = iterations.step(state)
    return test, state.point.x, event


@given(st.floats(0.05, 0.999))
def test_the_error_of_a_slow_iteration_is_the_sum_of_its_steps_to_come(rate):
    test, x, _ = iterate_plainly(linear(1 - rate, 2.0, depth=0), 1.0, Tolerances(), 5)
    assert test.estimate.errors == pytest.approx(abs(x - 3), rel=1e-6)
    assert test.estimate.contraction(3) == pytest.approx(rate)


@pytest.mark.parametrize(
    ("merits", "has_diverged"),
    [([1, 30, 0.5], False), ([1, 1e6], True), ([1, 2, 2, 2, 2, 2], True)],
)
def test_one_rise_is_not_divergence(merits, has_diverged):
    estimate = iterate_plainly(linear(1.0, 2.0), 2.0, Tolerances(), 0)[0].estimate
    estimate.merits = merits
    assert estimate.has_diverged(patience=4) is has_diverged


@pytest.mark.parametrize(("factor", "event"), [(1.5, Event.ACCURATE), (1e7, None)])
def test_small_steps_stop_the_iteration_only_near_the_root(factor, event):
    tolerances = Tolerances(step_atol=1e-6)
    test, x, found = iterate_plainly(linear(1.0, 2.0, depth=0), factor, tolerances, 40)
    assert found is event
    assert event is None or (abs(x - 3) < 1e-8 and test.reason is Reason.CONVERGED_INCREMENT)


def test_rounding_error_ends_an_iteration_that_meets_no_tolerance():
    test, x, event = iterate_plainly(square_root(2, 1.0), 3.0, Tolerances(), 40)
    assert (event, test.reason) == (Event.ACCURATE, None)
    assert x == pytest.approx(2**0.5, rel=4 * EPS)


@pytest.mark.parametrize("softening", [1, 1e6])
def test_rounding_error_is_measured_through_the_operator(softening):
    context, state = linear(1.0, 2.0).context()
    rounding = context.memory.rounding
    rounding.measure(context.problem, Multiple(1 / softening), state.point, np.full(1, 2.0), False)
    assert 1 <= rounding.steps[0] / (softening * EPS) <= 8
    assert not rounding.is_outdated(np.full(1, 20.0)) and rounding.is_outdated(np.full(1, 2e3))


@pytest.mark.parametrize(("stiffness", "hides"), [(1.0, True), (1e12, False)])
def test_a_row_that_has_not_moved_must_be_as_stiff_as_its_residual_is_large(stiffness, hides):
    context, state = linear(stiffness, 3 + 1e-3 / stiffness).context()
    earlier, allowed = [state.point.residual], np.full(1, 1e-8)
    assert stiff_rows.hide_error(context.problem, state.point, earlier, allowed, None) is hides


def forecast_for(equation, root, tolerances=Tolerances()):  # noqa: B008
    context, state = equation.context(tolerances)
    point, anderson = context.problem.evaluate(np.full(1, root)), Anderson(5, np.copy)
    solver, rounding = Multiple(equation.slope(root)), RoundingLevels(np.zeros(1), 1e-15, 1e-15)
    return context, Forecast(context.problem, solver, anderson, state.newton, point, rounding)


def conclusion(context, forecast):
    state = context.memory.count.conclude(
        forecast, context.request, State.before(forecast.root.x), None, 1.0
    )
    return state.iterations, state.reason


@given(st.floats(0.7, 3.0).filter(lambda x: abs(x - 1) > 1e-3))
def test_the_forecast_is_newtons_first_step_on_a_quadratic(x):
    equation = square_root(1, x)
    _, forecast = forecast_for(equation, 1.0)
    forecast.extend()
    first = equation.newton()[1]
    assert forecast.steps[0].after == pytest.approx([*equation.f(first), *first - 1], rel=0.05)


@given(st.floats(0.05, 1.5))
def test_a_root_is_confirmed_only_if_newton_reaches_it(x):
    equation = Equation(np.sin, np.cos, x)
    reaches = forecast_for(equation, 0.0)[1].reaches_root()
    assert reaches or x > 0.5
    assert not reaches or abs(equation.newton()[-1]) < 1e-6


@given(st.floats(0.01, 0.3), st.integers(3, 12))
def test_the_predicted_count_is_that_of_newton_on_a_square_root(error, digits):
    equation = square_root(1, 1 + error)
    context, forecast = forecast_for(equation, 1.0, Tolerances(residual_rtol=10.0**-digits))
    count, reason = conclusion(context, forecast)
    assert reason is Reason.CONVERGED_RESIDUAL
    assert 0 <= count - (len(equation.newton(10.0**-digits)) - 1) <= (error > 0.1)


def test_a_tolerance_below_rounding_error_runs_newton_out():
    context, forecast = forecast_for(square_root(1, 1.1), 1.0, Tolerances(residual_atol=1e-18))
    assert conclusion(context, forecast) == (50, None)


@pytest.mark.parametrize(
    ("norm", "size", "has_run_off"), [(0.5, 1e12, True), (0.5, 10, False), (1e-9, 1e12, False)]
)
def test_a_huge_iterate_is_suspect_unless_the_residual_has_fallen(norm, size, has_run_off):
    context, state = linear(1.0, 2.0).context()
    assert answer.has_run_off(context, state, norm, size) is has_run_off


def test_a_field_is_unfinished_while_its_step_is_large_and_still_shrinks():
    context, state = linear(1.0, 2.0).context()
    finished, unfinished, stalled = [1e-12, 1e-6, 1, 1], [1e-6, 1e-3, 1, 1], [1e-6, 1e-6, 1, 1]
    assert answer.unfinished_contraction(context, state, [finished, stalled]) is None
    assert answer.unfinished_contraction(context, state, [finished, unfinished]) == 1e-3


@pytest.mark.parametrize(("width", "has_front"), [(0.05, True), (5.0, False)])
def test_quiet_rows_under_a_callback_count_as_a_front(width, has_front):
    profile = np.exp(-np.linspace(0, 1, 50) / width)
    context, state = Equation(lambda x: x * (x - 2), None, profile).context()
    assert context.memory.fronts.has_front(context.problem, state.start) is has_front
