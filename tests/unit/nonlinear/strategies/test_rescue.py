"""The methods of ``rescue=True``, each alone and all through every way in."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import ConvergenceError, Reason
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.nonlinear.rescue.shift import Shift
from dolfinx_aa.trace import RESCUES, Event, Phase
from support.drivers import (
    LU,
    WAYS_IN,
    assert_same_answer,
    needs_snes_problem,
    solver_for,
    tight_newton,
)
from support.hard import burning, ignition
from support.scalar import BEYOND_THE_FOLD, Equation, arctangent, beyond_a_fold, only, square_root

pytestmark = pytest.mark.real
serial = pytest.mark.serial
DIVERGES = Tolerances(residual_rtol=1e-9, divergence=1.1)


@pytest.fixture
def no_backtracking(monkeypatch):
    monkeypatch.setattr(
        "dolfinx_aa.nonlinear.strategies.Backtrack.enter", lambda _, state: (state, Event.GAVE_UP)
    )


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("wall", [0.0, 1.0])
def test_it_reaches_the_root_that_newton_misses(run, wall):
    problem = ignition(wall=wall)
    problem.settings["max_it"] = 5
    (result,) = run(problem, rescue=True, fused=False)
    assert_same_answer(problem.u, burning(wall=wall))
    assert result.rescued_by == "energy descent" and result.newton_iterations == 5
    assert "by energy descent" in str(result) and "one of several roots" in result.explain()


@needs_snes_problem
@pytest.mark.parametrize("kind", [None, "nest"])
def test_the_snes_type_takes_it_as_a_petsc_option(kind):
    problem = ignition()
    options = {"snes_type": "python", "snes_python_type": "dolfinx_aa.AndersonSNES", **LU}
    stock = fem.petsc.NonlinearProblem(
        [problem.F] if kind else problem.F,
        [problem.u] if kind else problem.u,
        bcs=problem.bcs,
        kind=kind,
        petsc_options_prefix=f"rescue_{kind}_",
        petsc_options=options | {"rescue": True, "fused": False},
    )
    stock.solve()
    assert stock.solver.getConvergedReason() > 0
    assert_same_answer(problem.u, burning())


def test_a_failure_names_the_option():
    problem = ignition()
    with pytest.raises(ConvergenceError, match="rescue=True goes on"):
        solver_for(problem, fused=False).solve(problem.u)


@pytest.mark.parametrize("phase", RESCUES, ids=str)
def test_each_method_brings_in_dirichlet_data(phase, no_backtracking, monkeypatch):
    monkeypatch.setattr(dolfinx_aa.tuning, "DEFAULT", only(phase.name.lower()))
    problem, expected = (ignition(heat=-1.0, wall=20.0) for _ in range(2))
    problem.settings["max_it"] = 1
    solver = solver_for(problem, rescue=True, fused=False)
    solver.solve(problem.u)
    tight_newton(expected)()
    assert solver.result.trace.rescuer is phase
    assert_same_answer(problem.u, expected.u)


@serial
@settings(max_examples=15)
@given(
    method=st.sampled_from(["descent", "local_time", "pseudo_time"]),
    factor=st.sampled_from([1e-6, -1.0, 1e12]),
    unit=st.sampled_from([1e-6, 1.0, 1e6]),
)
def test_a_fold_is_passed_in_any_units_and_with_either_sign(method, factor, unit):
    equation = beyond_a_fold(thresholds=only(method), rescue=True)
    f, slope, equation.x = equation.f, equation.slope, unit
    equation.f, equation.slope = (
        lambda x: factor * f(x / unit),
        lambda x: factor * slope(x / unit) / unit,
    )
    assert equation.solve(DIVERGES).converged
    assert equation.x / unit == pytest.approx(BEYOND_THE_FOLD, rel=1e-8)


@serial
def test_a_jacobian_that_is_not_a_number_at_the_start():
    equation = Equation(lambda x: x * abs(x) - 4, lambda x: 2 * x * x / abs(x), 0.0, rescue=True)
    assert equation.solve().converged and abs(equation.x) == pytest.approx(2)


@serial
def test_the_users_incomplete_factor_recovers_from_a_zero_pivot():
    equation = Equation(lambda x: x**3 - 8, lambda x: 3 * x * x, 0.0, rescue=True)
    equation.ksp.setType("gmres")
    equation.ksp.getPC().setType("ilu")
    equation.take_ksp(equation.ksp)
    assert equation.solve().converged and equation.x == pytest.approx(2)


@serial
def test_with_no_root_it_is_newtons_failure_within_the_budget():
    plain, rescued = square_root(-1, 0.1), square_root(-1, 0.1, rescue=True)
    expected, result = plain.solve(DIVERGES), rescued.solve(DIVERGES)
    assert (result.reason, result.newton_iterations) == (expected.reason, 1)
    assert rescued.x == plain.x and result.rescued_by is None
    assert result.jacobian_assemblies <= sum(vars(rescued.thresholds.rescue.budgets).values())
    assert "have failed too" in str(result)


@serial
def test_a_solve_that_newton_manages_is_unchanged():
    plain, rescued = square_root(2, 3.0).solve(), square_root(2, 3.0, rescue=True).solve()
    assert (rescued.trace, rescued.residual_norms) == (plain.trace, plain.residual_norms)
    assert arctangent(2.0, rescue=True).solve().rescued_by == "backtracking"


@serial
def test_a_root_that_the_scripts_test_refuses_is_a_failure():
    result = beyond_a_fold(rescue=True).solve(test=lambda status: None, max_it=5)
    assert result.reason is Reason.STAGNATED
    assert result.trace.stages[-1][:2] == (Phase.DESCENT, Event.BEYOND_RESCUE)


@serial
def test_a_script_that_wants_newtons_iterates_is_told_that_it_gets_them():
    result = beyond_a_fold(rescue=True).solve(update=lambda x, proposed: proposed)
    assert not result.converged and "rescue=True does not apply" in str(result)


def test_a_shift_spares_rows_with_no_entry_and_leaves_no_trace():
    matrix = PETSc.Mat().createAIJ(((2, None), (2, None)), nnz=1, comm=MPI.COMM_WORLD)
    first = matrix.getOwnershipRange()[0]
    matrix[first, first] = matrix[first + 1, first] = 0.1
    matrix.assemble()
    shift = Shift([matrix])
    shift.set(np.array([1e30, 0.0]))
    assert matrix[first, first] == 1e30
    shift.set(None)
    assert matrix[first, first] == 0.1
    matrix.destroy()
