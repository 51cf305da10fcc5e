"""Every row of the table, brought about by an equation with no mesh."""

from unittest.mock import patch

import numpy as np
import pytest
from petsc4py import PETSc

from dolfinx_aa import Reason
from dolfinx_aa.nonlinear import batch, memory
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.nonlinear.plan import Plan
from dolfinx_aa.nonlinear.strategies import STRATEGIES
from dolfinx_aa.nonlinear.transitions import ENDINGS, TRANSITIONS, transition
from dolfinx_aa.trace import Event, Phase, Route
from support.commands import ROOT
from support.scalar import (
    BEYOND_THE_FOLD,
    Equation,
    Multiple,
    arctangent,
    as_c_calls,
    beyond_a_fold,
    only,
    square_root,
    tuned,
)

pytestmark = [pytest.mark.serial, pytest.mark.real]
# `NewtonSolver` compares ‖F‖ with its first step. If F is small in its units, that passes early.
PER_STEP = Tolerances(residual_rtol=1e-9, rtol_is_per_step=True)
KEEPS_ITS_JACOBIAN = tuned(selection={"fresh_digits": 0.01})
SPREAD = np.linspace(0, 1, 30)
SCENARIOS = {}


def brings_about(phase, event):
    """A scenario returns its equation, its last result, and the root that Newton finds."""
    return lambda scenario: SCENARIOS.setdefault((phase, event), scenario)


def with_kept(slope, f, new_slope, x, **keywords):
    """An equation whose solver has kept this Jacobian from an earlier solve."""
    equation = Equation(lambda x: slope * (x + 1e-4 * x**3), lambda x: slope, x, **keywords)
    equation.x = np.full(np.size(x), 1.0)
    assert equation.solve().converged
    equation.f, equation.slope, equation.x = f, new_slope, x
    return equation


def tiny(equation):
    f, slope = equation.f, equation.slope
    equation.f, equation.slope = lambda x: 1e-7 * f(x), lambda x: 1e-7 * slope(x)
    return equation


def batched(equation, **request):
    """Its second solve from the same guess, which the C loop takes."""
    guess = equation.x
    equation.can_fill = True
    with patch.object(batch, "_assembly", as_c_calls):
        assert equation.solve().converged
    equation.x = guess
    return equation.solve(**request)


def pinned(equation, factor):
    with patch.object(memory, "_pinned", return_value=Multiple(factor)):
        return equation.solve()


@brings_about(Phase.START, Event.GUESSED)
@brings_about(Phase.ACCELERATED, Event.FRESH_JACOBIAN)
def a_first_solve():
    equation = square_root(2, 1.0)
    return equation, equation.solve(), 2**0.5


@brings_about(Phase.START, Event.NO_GUESS)
def after_a_step_that_overshot():
    equation = square_root(4, 0.5)
    equation.solve()
    equation.x = 2.1
    return equation, equation.solve(), 2


@brings_about(Phase.START, Event.OPERATOR_PINNED)
def a_pinned_operator():
    equation = square_root(2, 1.0)
    return equation, pinned(equation, 3.0), 2**0.5


@brings_about(Phase.PINNED, Event.DIVERGED)
def a_pinned_operator_that_is_too_small():
    equation = Equation(np.sinh, np.cosh, 3.0)
    return equation, pinned(equation, 0.1), 0


@brings_about(Phase.PINNED, Event.NOT_FINITE)
def a_pinned_step_out_of_the_domain():
    equation = Equation(np.log, np.reciprocal, 2.0)
    return equation, pinned(equation, 0.1), 1


@brings_about(Phase.ACCELERATED, Event.STALE)
def a_kept_jacobian_that_gains_slowly():
    slopes = 1 + 0.3 * SPREAD
    equation = with_kept(1.0, lambda x: slopes * (x - 3), lambda x: slopes, 2 + 0 * SPREAD)
    return equation, equation.solve(), 3


@brings_about(Phase.ACCELERATED, Event.STALLED)
def a_kept_jacobian_that_gains_nothing():
    slopes = 10 ** (-3 * SPREAD - 1)
    equation = with_kept(1.0, lambda x: slopes * (x - 3), lambda x: slopes, 3 - 1 / slopes)
    return equation, equation.solve(), 3


@brings_about(Phase.ACCELERATED, Event.TOO_ROUGH)
def a_problem_that_turns_out_linear():
    slopes = 1 + 0.003 * SPREAD
    equation = with_kept(1.0, lambda x: slopes * (x - 3), lambda x: slopes, 2 + 0 * SPREAD)
    result = equation.solve()
    np.testing.assert_allclose(equation.x, 3, rtol=1e-14)
    return equation, result, 3


@brings_about(Phase.ACCELERATED, Event.UNCONFIRMED)
def a_nearer_root_than_newtons():
    equation = with_kept(1.0, np.sin, np.cos, 1.35, thresholds=KEEPS_ITS_JACOBIAN)
    return equation, equation.solve(), -np.pi


@brings_about(Phase.ACCELERATED, Event.DIVERGED)
def a_kept_jacobian_that_is_far_too_small():
    equation = with_kept(1e-6, lambda x: x * x - 9, lambda x: 2 * x, 2.9)
    return equation, equation.solve(), 3


@brings_about(Phase.ACCELERATED, Event.NOT_FINITE)
def a_step_out_of_the_domain():
    equation = with_kept(1e-3, np.log, np.reciprocal, 1.5)
    return equation, equation.solve(), 1


@brings_about(Phase.ACCELERATED, Event.BREAKDOWN)
def a_kept_factor_that_the_script_has_spoilt():
    equation = with_kept(6.0, lambda x: x * x - 9, lambda x: 2 * x, 2.9)
    equation.ksp.getPC().setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)
    return equation, equation.solve(), 3


@brings_about(Phase.ACCELERATED, Event.FALSE_CONVERGENCE)
def a_penalty_that_has_been_switched_off():
    slopes, scales = np.array([1.0, 1e20]), np.array([1.0, 1e-3])
    equation = with_kept(slopes, lambda x: scales * (x - 3), lambda x: scales, [2.0, 2.0])
    return equation, equation.solve(Tolerances(step_rtol=1e-8)), 3


@brings_about(Phase.ACCELERATED, Event.REJECTED)
def a_test_that_fails_what_newton_did_not_make():
    def test(status):
        if not status.norms.iteration:
            return None
        is_newtons = any(np.allclose(status.x, x, rtol=1e-14, atol=0) for x in iterates)
        if not is_newtons:
            return Reason.USER_TEST_FAILED
        return Reason.CONVERGED_USER_TEST if status.norms.residual < 1e-6 else None

    slopes = 2 + 0.003 * SPREAD
    f, slope = lambda x: slopes * (x - 3) + 0.01 * (x - 3) ** 2, lambda x: slopes + 0.02 * (x - 3)
    equation = with_kept(2.0, f, slope, 2.9 + 0 * SPREAD)
    iterates = equation.newton()
    return equation, equation.solve(test=test), 3


@brings_about(Phase.NEWTON, Event.CONTRACTING)
def a_jacobian_that_is_worth_keeping():
    equation = square_root(2, 1.3, implicit="jacobian")
    return equation, equation.solve(), 2**0.5


@brings_about(Phase.NEWTON, Event.PASSED)
def a_test_that_passes_early():
    equation = tiny(square_root(2, 1.3))
    return equation, equation.solve(PER_STEP), 2**0.5


@brings_about(Phase.NEWTON, Event.AT_ROUNDING)
@brings_about(Phase.REPLAY, Event.FAILED)
def a_tolerance_that_newton_misses_by_its_last_bit():
    equation = square_root(2, 1.0)
    result = equation.solve(Tolerances(residual_atol=3e-16), max_it=20, is_predictable=False)
    assert (result.reason, result.newton_iterations) == (Reason.ITERATION_LIMIT, 20)
    return equation, result, 2**0.5


@brings_about(Phase.NEWTON, Event.FAILED)
def a_start_from_which_newton_diverges():
    equation = arctangent(2.0)
    return equation, equation.solve(), 0


@brings_about(Phase.BACKTRACK, Event.PASSED)
def backtracking_to_a_test_that_passes_early():
    equation = tiny(arctangent(2.0))
    return equation, equation.solve(PER_STEP), 0


@brings_about(Phase.NEWTON, Event.GAVE_UP)
def a_start_at_which_the_jacobian_vanishes():
    equation = Equation(lambda x: x**3 - 8, lambda x: 3 * x * x, 0.0, rescue=True)
    return equation, equation.solve(), 2


@brings_about(Phase.BACKTRACK, Event.GAVE_UP)
@brings_about(Phase.DESCENT, Event.GAVE_UP)
@brings_about(Phase.HOMOTOPY, Event.GAVE_UP)
@brings_about(Phase.LOCAL_TIME, Event.GAVE_UP)
@brings_about(Phase.DAMPING, Event.GAVE_UP)
def a_fold_that_only_the_last_method_may_pass():
    equation = beyond_a_fold(thresholds=only("pseudo_time"), rescue=True)
    return equation, equation.solve(), BEYOND_THE_FOLD


@brings_about(Phase.BATCH, Event.PASSED)
def a_test_that_passes_early_in_c():
    equation = tiny(square_root(2, 1.3, any_solver=True, fused=True))
    return equation, batched(equation, tolerances=PER_STEP), 2**0.5


@brings_about(Phase.BATCH, Event.UNUSUAL)
def a_limit_that_is_reached_in_c():
    equation = square_root(2, 1.0, any_solver=True, fused=True)
    return equation, batched(equation, max_it=2), 2**0.5


ROWS = [(phase, event) for phase, events in TRANSITIONS.items() for event in events]


@pytest.mark.parametrize(("phase", "event"), ROWS, ids=str)
def test_the_transition_is_taken_and_leads_to_newtons_root(phase, event):
    equation, result, root = SCENARIOS[phase, event]()
    stages = result.trace.stages
    taken = [(stage.phase, stage.event) for stage in stages]
    assert (phase, event) in taken
    assert stages[taken.index((phase, event)) + 1].phase is TRANSITIONS[phase][event]
    assert result.converged or Phase.REPLAY in result.trace.phases
    np.testing.assert_allclose(equation.x, root, atol=1e-8)
    assert stages[-1].jacobians == result.jacobian_assemblies


def test_a_plan_ends_the_solve_where_it_allows_no_more():
    assert transition(Phase.NEWTON, Event.FAILED, Plan(Route.MILD)) is Phase.BACKTRACK
    assert transition(Phase.NEWTON, Event.FAILED, Plan(Route.OWN_ITERATES)) is Phase.DONE
    assert all(transition(p, e, Plan(Route.MILD)) is Phase.DONE for p in Phase for e in ENDINGS)


def test_the_manual_draws_every_move_between_two_phases():
    manual = (ROOT / "docs/method.md").read_text()
    moves = {(phase, TRANSITIONS[phase][event]) for phase, event in ROWS}
    assert not {(a, b) for a, b in moves if f"{a.name} --> {b.name}:".lower() not in manual}
    assert set(STRATEGIES) == set(Phase) - {Phase.DONE}
