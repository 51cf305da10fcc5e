"""The selector by itself, on candidates with given prices."""

import pytest

from dolfinx_aa.linear.base import Breakdown, Need, Price
from dolfinx_aa.policy.ledger import Observation
from dolfinx_aa.policy.pricing import Pricing
from dolfinx_aa.policy.selector import Selector
from dolfinx_aa.problem.linearisation import Linearisation
from support.scalar import Multiple, square_root

pytestmark = [pytest.mark.serial, pytest.mark.real]


class Offer(Multiple):
    is_jacobian, is_diagonal = True, False

    def __init__(self, set_up, digit, is_users=False, breaks=False):
        self.price, self.is_users, self.breaks = Price(set_up, digit), is_users, breaks

    def cost(self, problem, costs, traits):
        return self.price

    def set_up(self, jacobian):
        if self.breaks:
            raise Breakdown


def selector_of(*offers, need=Need.ANY):
    context, state = square_root(2, 1.0).context()
    selector = Selector(context.problem, offers, may_time=False)
    selector.begin(context.problem, state.point, need)
    return selector, Linearisation(context.problem, state.point)


@pytest.mark.parametrize(("need", "chosen"), [(Need.ANY, 0), (Need.USERS_SOLVER, 1)])
def test_the_cheapest_that_meets_the_need_is_set_up(need, chosen):
    offers = Offer(1e6, 1e5), Offer(1e7, 1e5, is_users=True)
    selector, jacobian = selector_of(*offers, need=need)
    assert selector.set_up(jacobian) is offers[chosen]


def test_one_that_breaks_down_gives_way_for_a_while():
    own, users = Offer(1e6, 1e5, breaks=True), Offer(1e7, 1e5, is_users=True)
    selector, jacobian = selector_of(own, users)
    assert selector.set_up(jacobian) is users
    own.breaks, chosen = False, []
    for _ in range(32):
        selector.finish(jacobian.problem, converged=True)
        chosen.append(selector.set_up(jacobian))
    assert chosen == [users] * 31 + [own]


def test_a_factor_that_fails_in_one_solve_is_back_in_the_next():
    own, users = Offer(1e6, 1e5), Offer(1e7, 1e5, is_users=True)
    selector, jacobian = selector_of(own, users)
    for _ in range(3):
        selector.disable(selector.set_up(jacobian))
        assert selector.set_up(jacobian) is users
        selector.finish(jacobian.problem, converged=True)
        assert selector.set_up(jacobian) is own
        selector.finish(jacobian.problem, converged=True)


def test_a_breakdown_of_the_users_solver_is_final():
    selector, jacobian = selector_of(Offer(1e7, 1e5, is_users=True, breaks=True))
    with pytest.raises(Breakdown):
        selector.set_up(jacobian)


@pytest.mark.parametrize(("rate", "is_stale"), [(0.01, False), (0.9, True)])
def test_a_jacobian_is_stale_once_a_fresh_one_would_pay(rate, is_stale):
    selector, jacobian = selector_of(Offer(5e6, 1.3e5, is_users=True))
    selector.set_up(jacobian)
    assert selector.is_stale(Observation(3, rate, rate, 1, 0.0, 1e-6)) is is_stale


@pytest.mark.parametrize("may_time", [True, False])
def test_a_callback_is_timed_once_in_its_second_solve_and_rounded(may_time):
    problem = square_root(2, 1.0).context()[0].problem
    pricing = Pricing(problem, may_time)
    counted, prices = pricing.costs.residual, []
    for times_counted in (1000, 70, 3):
        problem.tally.residual_evaluations = 1
        problem.tally.residual_seconds = 1e-9 * times_counted * counted
        pricing.book(problem)
        prices.append(pricing.costs.residual / counted)
    assert prices == ([1, 64, 64] if may_time else [1, 1, 1])
