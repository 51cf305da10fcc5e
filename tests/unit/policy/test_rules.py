"""The rules that choose a linear solver."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import tuning
from dolfinx_aa.linear.base import Price, UnitCosts
from dolfinx_aa.policy import rules
from dolfinx_aa.policy.ledger import Ledger
from dolfinx_aa.policy.trend import Trend

pytestmark = pytest.mark.serial
SELECTION, KRYLOV = tuning.Selection(), tuning.Krylov()
costs = st.floats(1.0, 1e9)
prices = st.builds(Price, costs, costs)


@given(st.lists(prices, min_size=1, max_size=5))
def test_the_choice_is_never_dearer_in_both_respects_than_another(offers):
    chosen = offers[rules.cheapest(SELECTION, dict(enumerate(offers)))]
    assert not any(
        each.set_up < 0.99 * chosen.set_up and each.digit < 0.99 * chosen.digit for each in offers
    )


def test_a_dear_build_is_chosen_only_if_it_pays_within_the_horizon():
    diagonal = Price(0.0, 10.0)
    assert rules.cheapest(SELECTION, {"diagonal": diagonal, "factor": Price(50.0, 1.0)}) == "factor"
    assert (
        rules.cheapest(SELECTION, {"diagonal": diagonal, "factor": Price(5e3, 1.0)}) == "diagonal"
    )
    assert rules.cheapest(SELECTION, {}) is None


@given(st.floats(1.0, 1e4), st.floats(0.01, 2.0), st.floats(1.0, 30.0))
def test_renting_then_buying_costs_at_most_twice_the_best_in_hindsight(build, gained, wanted):
    other, saved, paid, left = Price(build, 0.1), 0.0, 0.0, wanted
    while left > 0:
        paid, left, saved = paid + 1.0, left - gained, rules.overpaid(saved, 1.0, gained, other)
        if rules.pays_to_set_up(saved, 1.0, gained, left, other):
            paid, left = paid + other.set_up + left * other.digit, 0.0
    best = min(math.ceil(wanted / gained), other.set_up + wanted * other.digit)
    assert paid <= 2 * best + 2.0


def test_nothing_is_built_for_a_solve_that_is_about_to_end():
    assert not rules.pays_to_set_up(1e9, 1.0, 1.0, 0.4, Price(1.0, 0.01))


def test_a_stalled_iteration_is_given_up_at_once():
    assert rules.pays_to_set_up(0.0, 1.0, 0.0, 8.0, Price(1e3, 1.0))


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
    assert rules.newton_finishes_sooner(SELECTION, costs, cheap, 0.3, 1e-8)
    assert not rules.newton_finishes_sooner(SELECTION, costs, dear, 0.3, 1e-8)
    assert rules.for_newton_alone(SELECTION, costs, {"dear": dear, "cheap": cheap}, 2) == "cheap"
    assert rules.for_newton_alone(SELECTION, costs, {"dear": dear}, 2) is None
    assert rules.for_newton_alone(SELECTION, costs, {"cheap": cheap}, 20) is None


@given(st.floats(1e-5, 0.1), st.floats(1e-20, 10.0), st.floats(0.0, 2.0))
def test_linear_tolerances_stay_useful(forcing, reduction, contraction):
    tolerance = rules.linear_tolerance(KRYLOV, forcing, reduction)
    assert 0 < tolerance <= KRYLOV.loosest
    assert rules.next_forcing(KRYLOV, forcing, tolerance, contraction) <= KRYLOV.loosest


def test_a_strongly_nonlinear_step_makes_the_next_start_as_newton():
    trend = Trend(tuning.DEFAULT)
    assert trend.is_mild
    trend.learn((2.0, 0.5), count=7, has_served=None)
    assert not trend.is_mild
    trend.learn((1e-3,), count=3, has_served=None)
    assert trend.is_mild


def test_a_failed_start_is_not_tried_again_while_the_nonlinearity_is_delayed():
    trend, delayed = Trend(tuning.DEFAULT), (1e-3, 0.5)
    trend.learn(delayed, count=7, has_served=None)
    assert trend.is_mild  # a prediction may still leap over the kinks
    trend.learn(delayed, count=7, has_served=False)
    for _ in range(10):
        assert not trend.is_mild
        trend.learn(delayed, count=7, has_served=None)
    trend.learn((1e-3, 1e-6), count=3, has_served=None)
    assert trend.is_mild


def test_newton_takes_over_once_other_ways_have_lost_a_whole_solve_to_it():
    ledger = Ledger(tuning.DEFAULT)
    for spent in (0.5, 0.5, 1.9, 1.9):
        ledger.book_solve(spent, newtons=1.0)
        assert not ledger.newton_alone.remaining
    ledger.book_solve(1.3, newtons=1.0)
    first = ledger.newton_alone.remaining
    ledger.book_solve(2.1, newtons=1.0)
    assert ledger.newton_alone.remaining == 2 * first > 0
