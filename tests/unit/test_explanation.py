"""The solver says what it did, and shows its options."""

import inspect
import logging
import pydoc

from mpi4py import MPI

import pytest

import dolfinx_aa
from dolfinx_aa.options import NAMES
from support import problems
from support.drivers import WAYS_IN, by_solver, needs_snes_problem, snes_problem_for, solver_for

IS_FIRST = MPI.COMM_WORLD.rank == 0


def logged(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "dolfinx_aa"]


@pytest.mark.real
def test_explain_says_what_ran_why_and_where_the_time_went(large):
    result = by_solver(problems.diffusion(1e-4))[-1]
    text = result.explain()
    assert text.startswith("The solve converged") and "the Jacobian's diagonal" in text
    assert f"{result.residual_evaluations} residuals and 0 Jacobians" in text
    assert "mild" in text and "fused kernels" in text and "% in residuals" in text


def test_explain_names_the_remedy_of_a_failure():
    problem = problems.diffusion(1.0)
    solver = solver_for(problem, implicit="lumped", max_sub_it=2)
    solver.error_on_nonconvergence = False
    solver.solve(problem.u)
    assert "did not converge" in solver.result.explain()
    assert "Try a smaller time step" in solver.result.explain()


@pytest.mark.parametrize("run", WAYS_IN)
def test_a_step_down_is_logged_once_and_explained(run, caplog):
    with caplog.at_level(logging.INFO, "dolfinx_aa"):
        result = run(problems.diffusion(), fused=False)[-1]
    assert ["fused=False" in message for message in logged(caplog)] == [True] * IS_FIRST
    assert "Leave fused=False out" in result.explain()


@needs_snes_problem
def test_a_hand_over_is_logged_and_explained(caplog):
    nonlinear = snes_problem_for(problems.diffusion(), {"snes_lag_jacobian": 2})
    with pytest.warns() if IS_FIRST else caplog.at_level(logging.INFO):
        nonlinear.solve()
    assert ["lags the Jacobian" in message for message in logged(caplog)] == [True] * IS_FIRST
    assert "PETSc's newtonls made the iteration" in nonlinear.result.explain()


@pytest.mark.parametrize("name", ["AndersonImplicitizedSolver", "NonlinearProblem", "AndersonSNES"])
def test_options_show_in_the_signature_in_dir_and_in_help(name):
    cls = getattr(dolfinx_aa, name)
    parameters = inspect.signature(cls).parameters
    assert set(NAMES) <= set(parameters) and set(NAMES) <= set(dir(cls))
    assert parameters["max_sub_it"].default == 1000
    assert "0 is plain Picard" in pydoc.render_doc(cls)


def test_a_misspelt_option_names_the_nearest():
    with pytest.raises(TypeError, match="did you mean 'predictor'"):
        solver_for(problems.diffusion(), predicter=2)
    solver = solver_for(problems.diffusion())
    with pytest.warns(UserWarning, match="did you mean 'max_it'"):
        solver.maxit = 3
