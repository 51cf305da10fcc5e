"""The rules that choose a preconditioner, and the prediction of Newton's count."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.count import follow
from dolfinx_aa.nonlinear.request import Norms
from dolfinx_aa.preconditioners.base import Price, UnitCosts
from dolfinx_aa.result import Reason
from dolfinx_aa.selection import rules
from dolfinx_aa.selection.start import StartMode

pytestmark = pytest.mark.serial
costs = st.floats(1.0, 1e9)
prices = st.builds(Price, costs, costs)


@given(st.lists(prices, min_size=1, max_size=5))
def test_the_choice_is_never_dearer_in_both_respects_than_another(offers):
    chosen = offers[rules.cheapest(dict(enumerate(offers)))]
    assert not any(
        each.build < 0.99 * chosen.build and each.digit < 0.99 * chosen.digit for each in offers
    )


def test_a_dear_build_is_chosen_only_if_it_pays_within_the_horizon():
    diagonal = Price(0.0, 10.0)
    assert rules.cheapest({"diagonal": diagonal, "factor": Price(50.0, 1.0)}) == "factor"
    assert rules.cheapest({"diagonal": diagonal, "factor": Price(5e3, 1.0)}) == "diagonal"
    assert rules.cheapest({}) is None


@given(st.floats(1.0, 1e4), st.floats(0.01, 2.0), st.floats(1.0, 30.0))
def test_renting_then_buying_costs_at_most_twice_the_best_in_hindsight(build, gained, wanted):
    rival, saved, paid, left = Price(build, 0.1), 0.0, 0.0, wanted
    while left > 0:
        paid, left, saved = paid + 1.0, left - gained, rules.overpaid(saved, 1.0, gained, rival)
        if rules.pays_to_build(saved, 1.0, gained, left, rival):
            paid, left = paid + rival.build + left * rival.digit, 0.0
    best = min(math.ceil(wanted / gained), rival.build + wanted * rival.digit)
    assert paid <= 2 * best + 2.0


def test_nothing_is_built_for_a_solve_that_is_about_to_end():
    assert not rules.pays_to_build(1e9, 1.0, 1.0, 0.4, Price(1.0, 0.01))


def test_a_stalled_iteration_is_given_up_at_once():
    assert rules.pays_to_build(0.0, 1.0, 0.0, 8.0, Price(1e3, 1.0))


def test_good_iterations_pay_off_earlier_waste_but_earn_no_credit():
    assert rules.overpaid(5.0, 1.0, 1.0, Price(0.0, 3.0)) == 3.0
    assert rules.overpaid(1.0, 1.0, 1.0, Price(0.0, 3.0)) == 0.0


def test_the_wait_doubles_with_each_failure_up_to_its_limit():
    backoff, waits = rules.Backoff(1, 4), []
    for _ in range(4):
        backoff, solves = backoff.failed(), 0
        while backoff.remaining:
            backoff, solves = backoff.later(), solves + 1
        waits.append(solves)
    assert waits == [1, 2, 4, 4]


@given(st.floats(1e-6, 0.9), st.floats(1e-14, 0.1))
def test_newtons_steps_are_those_of_repeated_squaring(contraction, reduction):
    def left_after(steps):
        return math.prod(contraction ** (2**k) for k in range(1, steps + 1))

    steps = rules.newton_steps(contraction, reduction)
    assert left_after(steps) <= reduction * 1.001
    assert steps == 1 or left_after(steps - 1) > reduction * 0.999


def test_newton_is_cheaper_only_where_its_jacobian_is():
    costs = UnitCosts(*[0.5] * len(UnitCosts._fields))
    cheap, dear = Price(1.0, 1.0, 1.0), Price(100.0, 1.0, 1.0)
    assert rules.newton_is_cheaper(2, 0.5, 1e-8, costs, cheap)
    assert not rules.newton_is_cheaper(2, 0.5, 1e-8, costs, dear)
    assert rules.for_newton_alone(2, costs, {"dear": dear, "cheap": cheap}) == "cheap"
    assert rules.for_newton_alone(2, costs, {"dear": dear}) is None
    assert rules.for_newton_alone(20, costs, {"cheap": cheap}) is None


def test_one_rise_is_not_divergence():
    assert not rules.has_diverged([1.0, 30.0, 0.5], patience=4)
    assert rules.has_diverged([1.0, 1e6], patience=4)
    assert rules.has_diverged([1.0] + [2.0] * 5, patience=4)


@given(st.floats(1e-5, 0.1), st.floats(1e-20, 10.0), st.floats(0.0, 2.0))
def test_linear_tolerances_stay_useful(forcing, reduction, contraction):
    tolerance = rules.linear_tolerance(forcing, reduction)
    assert 0 < tolerance <= tuning.LOOSEST_FORCING
    assert rules.next_forcing(forcing, tolerance, contraction) <= tuning.LOOSEST_FORCING


def test_a_strongly_nonlinear_step_makes_the_next_start_as_newton():
    mode = StartMode()
    assert mode.is_accelerated
    mode.learn(curvature=2.0, count=7, has_served=None)
    assert not mode.is_accelerated
    mode.learn(curvature=1e-3, count=3, has_served=None)
    assert mode.is_accelerated


def test_a_failed_start_is_not_tried_again_while_newtons_first_step_deceives():
    mode = StartMode()
    mode.learn(curvature=1e-3, count=7, has_served=None, is_deceptive=True)
    assert mode.is_accelerated  # a prediction may still leap over the kinks
    mode.learn(curvature=1e-3, count=7, has_served=False, is_deceptive=True)
    for _ in range(10):
        assert not mode.is_accelerated
        mode.learn(curvature=1e-3, count=7, has_served=None, is_deceptive=True)
    mode.learn(curvature=1e-3, count=3, has_served=None)
    assert mode.is_accelerated


@given(st.floats(0.01, 0.3), st.integers(3, 12))
def test_the_predicted_count_is_that_of_newton_on_a_square_root(error, digits):
    tolerance, x, count = 10.0**-digits, 1 + error, 0
    first = x * x - 1
    while x * x - 1 > tolerance * first:
        x, count = (x + 1 / x) / 2, count + 1

    def test(norms):
        return Reason.CONVERGED_RESIDUAL if norms.residual <= tolerance * first else None

    start = Norms(0, first, 0.0, 1.0, first, 0.0)
    # Newton's residuals obey f₊ = f² / (4x²).
    constants = np.array([[first / (4 * (1 + error) ** 2)] * 2, [first / 4] * 2])
    predicted, reason = follow(test, start, error, constants, 0.0, np.zeros(2), 50)
    assert reason and 0 <= predicted - count <= (error > 0.1)


def test_a_tolerance_below_rounding_error_runs_newton_out():
    start, floors = Norms(0, 1.0, 0.0, 1.0, 1.0, 0.0), np.full(2, 1e-15)

    def test(norms):
        return Reason.CONVERGED_RESIDUAL if norms.residual < 1e-18 else None

    assert follow(test, start, 1.0, np.full((1, 2), 0.1), 0.0, floors, 25) == (25, None)
