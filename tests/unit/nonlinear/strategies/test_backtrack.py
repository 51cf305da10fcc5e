"""Our line search, after Newton has failed."""

import numpy as np
import pytest

from dolfinx_aa import Reason
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.trace import Event, Phase
from support.scalar import Equation, arctangent, square_root

pytestmark = [pytest.mark.serial, pytest.mark.real]
DIVERGES = Tolerances(residual_rtol=1e-9, divergence=1.1)


@pytest.mark.parametrize("x", [1.5, 4.0, -3.0])
def test_it_finds_the_root_that_newton_misses_and_reports_the_limit(x):
    equation = arctangent(x)
    result = equation.solve(max_it=7)
    assert result.trace.phases[-1] is Phase.BACKTRACK
    assert (result.converged, result.newton_iterations) == (True, 7)
    assert abs(equation.x[0]) < 1e-8


def test_it_goes_on_from_where_the_residual_had_only_fallen():
    result = arctangent(2.0).solve(DIVERGES)
    norms = result.residual_norms
    assert norms[1] > norms[0] > norms[2]
    assert list(norms[2:]) == sorted(norms[2:], reverse=True)


def test_it_goes_on_from_newtons_last_iterate_if_that_only_ran_out():
    equation = square_root(2, 100.0)
    iterates = equation.newton()
    result = equation.solve(max_it=3)
    assert result.converged and result.sub_iterations == len(iterates) - 1


def test_it_gives_up_soon_where_there_is_no_root_and_keeps_newtons_verdict():
    result = square_root(-1, 0.1).solve(DIVERGES)
    assert (result.reason, result.newton_iterations) == (Reason.DIVERGED, 1)
    assert result.trace.stages[-1][:2] == (Phase.BACKTRACK, Event.GAVE_UP)
    assert result.jacobian_assemblies <= 4


def test_it_steps_back_into_the_domain():
    equation = Equation(np.log, np.reciprocal, 5.0)
    assert equation.solve().converged and equation.x == pytest.approx(1)


def test_a_script_that_wants_newtons_iterates_gets_its_failure():
    result = arctangent(2.0).solve(DIVERGES, update=lambda x, proposed: proposed)
    assert result.reason is Reason.DIVERGED and Phase.BACKTRACK not in result.trace.phases
