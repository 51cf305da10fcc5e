"""The default gives Newton's answer, on every problem and through every way in."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.nls.petsc import NewtonSolver
from hypothesis import given, settings
from hypothesis import strategies as st

from support import problems
from support.drivers import (
    WAYS_IN,
    assert_same_answer,
    by_solver,
    march,
    newton_problem,
    reference,
    solver_for,
)


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("build", problems.PROBLEMS)
def test_agrees_with_newton(build, run):
    problem = build()
    run(problem)
    assert_same_answer(problem.u, reference(build))


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("dt", [1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0])
@pytest.mark.parametrize("case", [problems.diffusion, problems.reaction])
def test_sweep_of_step_sizes(case, dt, run):
    problem = case(dt)
    problem.settings["atol"] = 1e-14  # long steps leave so little of u that 1e-10 would be loose
    run(problem)
    assert_same_answer(problem.u, reference(partial(case, dt)))


@pytest.mark.parametrize("dt", [0.1, 0.3, 3.0, 10.0])
def test_finds_newtons_root_among_several(dt):
    ours, theirs = (problems.reaction(dt, growth=5.0) for _ in range(2))
    newton = NewtonSolver(MPI.COMM_WORLD, newton_problem(theirs))
    march(theirs, lambda: newton.solve(theirs.u))
    by_solver(ours)
    assert_same_answer(ours.u, theirs.u)


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("implicit", ["mass", "lumped", "jacobian"])
@pytest.mark.parametrize(
    "build",
    [
        problems.moving_boundary_values,
        problems.two_materials,
        problems.changing_everything,
        problems.hyperelastic_dynamics,
        problems.si_units,
        problems.material_state,
        problems.edge_elements,
    ],
)
def test_pinned_operator_agrees_and_stays(build, implicit, run):
    problem = build()
    results = run(problem, implicit=implicit)
    assert {name for result in results for name in result.operators} == {implicit}
    assert_same_answer(problem.u, reference(build))


@settings(max_examples=25)
@given(
    dt=st.integers(-6, 1),
    amplitude=st.sampled_from([1e-20, 1e-6, 1.0, 1e6, 1e20]),
    weight=st.sampled_from([1e-12, 1.0, -1.0, 1e12]),
    implicit=st.sampled_from(["auto", "lumped", "jacobian"]),
    criterion=st.sampled_from(["residual", "incremental"]),
    depth=st.sampled_from([None, 0, 2]),
    rtol=st.sampled_from([1e-5, 1e-9]),
)
def test_converged_means_accurate(dt, amplitude, weight, implicit, criterion, depth, rtol):
    def build():
        problem = problems.diffusion(10.0**dt, n=8, amplitude=amplitude)
        problem.F, problem.steps = (
            problems.constant(problem.u.function_space.mesh, weight) * problem.F,
            1,
        )
        return problem

    problem = build()
    problem.settings = {"convergence_criterion": criterion, "rtol": rtol, "atol": 0.0}
    solver = solver_for(problem, implicit=implicit, depth=depth, max_sub_it=200)
    solver.error_on_nonconvergence = False
    _, converged = solver.solve(problem.u)
    assert converged or implicit == "lumped"
    if converged:
        error = np.abs(problem.u.x.array - reference(build).x.array).max()
        assert MPI.COMM_WORLD.allreduce(error, MPI.MAX) < rtol * amplitude
