"""Solves that cost more than Newton's steps give way to them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.loop import CHEAP
from dolfinx_aa.selection.costs import priced_as_large_3d
from dolfinx_aa.selection.guard import Guard
from support import problems
from support.drivers import assert_same_answer, march, reference, solver_for


def total_cost(others, newtons, expected):
    guard, total = Guard(), 0.0
    for cost in others:
        if guard.is_on:
            guard.book_newtons(cost := newtons)
        else:
            guard.book_other(cost, expected)
        total += cost
    return total


@pytest.mark.serial
@given(st.floats(0.01, 10), st.floats(0.3, 1))
def test_a_long_run_costs_little_more_than_the_quicker_way(other, expected):
    assert total_cost(1000 * [other], 1.0, expected) <= 1.25 * 1000 * min(other, 1.0)


@pytest.mark.serial
def test_a_dear_build_now_and_then_is_not_held_against_the_solves_that_use_it():
    costs = 20 * [8.0, *39 * [0.1]]
    assert total_cost(costs, 1.0, 1.0) == pytest.approx(sum(costs))


def test_the_solver_gives_way_and_keeps_its_answer(monkeypatch):
    def build():
        problem = problems.diffusion()
        problem.steps = 10
        return problem

    def rationales():
        problem = build()
        solver = solver_for(problem, fused=False, reproducible=False)
        with priced_as_large_3d():
            found = march(problem, lambda: solver.solve(problem.u) and solver.result.rationale)
        assert_same_answer(problem.u, reference(build))
        return found[1:]

    monkeypatch.setattr(tuning, "SET_UP_IN_SIGHT", 0)
    monkeypatch.setattr(tuning, "GUARD_MARGIN", 1e9)
    assert CHEAP not in rationales()
    monkeypatch.setattr(tuning, "GUARD_MARGIN", -1.0)  # so that every solve counts as a loss
    assert CHEAP in rationales()
