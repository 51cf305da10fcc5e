"""How a solve is planned, and how it ends."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_aa import Reason
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.trace import Event, Phase, Route
from support.scalar import Equation, square_root

pytestmark = [pytest.mark.serial, pytest.mark.real]


@pytest.mark.parametrize(
    ("options", "asked", "route"),
    [
        ({}, {}, Route.MILD),
        ({"any_solver": True}, {}, Route.CHEAP_JACOBIAN),
        ({"any_solver": True, "depth": 3}, {}, Route.MILD),
        ({}, {"is_predictable": False}, Route.LINE_SEARCH),
        ({}, {"max_it": 1, "raises": False}, Route.OWN_ITERATES),
        ({}, {"tolerances": Tolerances(residual_rtol=0.1)}, Route.OWN_ITERATES),
        ({}, {"update": lambda x, proposed: proposed}, Route.OWN_ITERATES),
    ],
)
def test_the_route(options, asked, route):
    assert square_root(2, 1.0, **options).solve(**asked).trace.route is route


@pytest.mark.parametrize(
    ("x", "asked", "reason", "count"),
    [
        (2.0, {"tolerances": Tolerances(residual_atol=1e-10)}, Reason.CONVERGED_RESIDUAL, 0),
        (2.0, {"tolerances": Tolerances(2, step_rtol=1e-8)}, Reason.CONVERGED_RESIDUAL, 2),
        (np.nan, {}, Reason.NOT_FINITE, 0),
        (1.0, {"max_it": 0}, Reason.ITERATION_LIMIT, 0),
        (1.0, {"monitor": lambda _: Reason.USER_TEST_FAILED}, Reason.USER_TEST_FAILED, 0),
    ],
)
def test_a_solve_that_ends_at_the_incoming_u(x, asked, reason, count):
    result = square_root(4, x).solve(**asked)
    assert (result.reason, result.newton_iterations) == (reason, count)
    assert result.trace.phases == (Phase.START,)


def test_a_monitor_stops_the_solve_at_the_iterate_that_it_sees():
    equation = square_root(2, 1.0)
    second = equation.newton()[2]
    result = equation.solve(
        monitor=lambda status: Reason.CONVERGED_USER_TEST if status.norms.iteration == 2 else None
    )
    assert (result.trace.stages[-1].event, result.newton_iterations) == (Event.STOPPED, 2)
    assert equation.x == pytest.approx(second, rel=1e-15)


def test_the_limit_on_sub_iterations_holds_in_newtons_steps():
    result = square_root(2, 100.0, max_sub_it=3).solve(max_it=30)
    assert result.reason is Reason.SUB_ITERATION_LIMIT
    assert (result.sub_iterations, result.newton_iterations) == (3, 30)


def test_a_singular_first_jacobian_ends_the_solve():
    result = square_root(2, 0.0).solve()
    assert (result.reason, result.jacobian_assemblies) == (Reason.LINEAR_SOLVE_FAILED, 1)


def test_a_tolerance_far_below_rounding_error_is_given_up_early():
    result = square_root(2, 1.0).solve(Tolerances(residual_atol=1e-30), is_predictable=False)
    assert result.reason is Reason.STAGNATED and result.sub_iterations < 12


@given(st.lists(st.floats(-3, 3), min_size=2, max_size=6), st.booleans())
def test_any_run_of_loads_gives_newtons_root_and_count(changes, any_solver):
    equation, load = Equation(None, lambda x: 1 + 3 * x * x, 1.0, any_solver=any_solver), 2.0
    for change in changes:
        load += change + np.copysign(0.01, change)
        equation.f = lambda x, load=load: x + x**3 - load
        iterates = equation.newton()
        result = equation.solve()
        # Across the inflection Newton can land on the root by luck, which no parabola predicts.
        slack = 1 if iterates[0] * iterates[-1] > 0 else 3
        assert result.converged and abs(result.newton_iterations - (len(iterates) - 1)) <= slack
        assert equation.x == pytest.approx(iterates[-1], abs=1e-7)


def test_each_stage_goes_to_the_debug_log(caplog):
    with caplog.at_level(logging.DEBUG, "dolfinx_aa"):
        result = square_root(2, 1.0).solve()
    assert "accelerated: fresh jacobian" in caplog.text
    assert f"newton: finished, after {result.sub_iterations} sub-iterations" in caplog.text
