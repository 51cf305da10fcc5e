"""The C loop of small problems is held to the one in Python, and to DOLFINx's Newton."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.nls.petsc import NewtonSolver
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_aa import AndersonImplicitizedSolver
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import Native
from dolfinx_aa.linalg.band import BandedLU, band_of
from dolfinx_aa.linear.banded import SOURCES
from dolfinx_aa.nonlinear.batch import Batch
from dolfinx_aa.trace import Phase, Route
from support import problems
from support.drivers import (
    assert_same_answer,
    field_differences,
    march,
    needs_snes_problem,
    newton_problem,
    reference,
    snes_problem_for,
    solver_for,
)

pytestmark = [pytest.mark.serial, pytest.mark.real]


def permeation():
    """A trap in 1D, behind a boundary value that rises."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 60)
    W = problems.mixed_space(domain, (2, ()), (1, ()))
    w, old, test = problems.states(W, None)
    (c, t), (cn, tn), (v, q) = ufl.split(w), ufl.split(old), ufl.split(test)
    capture, inlet = 40 * c * (1 - t) - t, problems.constant(domain, 0.0)
    F = ((c - cn) / 0.01 + capture) * v + (1 + c) * c.dx(0) * v.dx(0)
    F += ((t - tn) / 0.01 - capture) * q
    bc = fem.dirichletbc(inlet, problems.dofs_where(W.sub(0), problems.left), W.sub(0))
    return problems.Problem(
        F * ufl.dx, w, [bc], [old], lambda step: setattr(inlet, "value", 0.2 * (step + 1)), 6
    )


def si_units():
    problem = problems.si_units()
    problem.steps = 5
    return problem


BUILDS = [permeation, si_units, problems.diffusion, problems.moving_boundary_values]


def was_compiled(result):
    return result.trace.phases[0] is Phase.BATCH and Phase.START not in result.trace.phases


def assert_same_iterates(compiled, interpreted):
    assert any(map(was_compiled, compiled)) and not any(map(was_compiled, interpreted))
    assert_same_norms(compiled, interpreted)


def assert_same_norms(results, others):
    for ours, theirs in zip(results, others, strict=True):
        assert (ours.reason, ours.newton_iterations) == (theirs.reason, theirs.newton_iterations)
        np.testing.assert_allclose(
            ours.residual_norms, theirs.residual_norms, 1e-5, 1e-11 * ours.residual_norms[0]
        )


@pytest.mark.parametrize("criterion", ["residual", "incremental"])
@pytest.mark.parametrize("build", BUILDS)
def test_both_loops_take_the_same_iterates_and_newtons_count(build, criterion, monkeypatch):
    def solver_of(problem, kind):
        solver = kind(problem)
        solver.convergence_criterion, solver.rtol = criterion, 1e-8
        return solver

    ours, twin, stock = build(), build(), build()
    solver, interpreted = solver_of(ours, solver_for), solver_of(twin, solver_for)
    results = march(ours, lambda: solver.solve(ours.u) and solver.result)
    monkeypatch.setattr(Batch, "can_solve", lambda *_: False)
    in_python = march(twin, lambda: interpreted.solve(twin.u) and interpreted.result)
    assert_same_iterates(results, in_python)
    assert_same_answer(ours.u, twin.u, 1e-11)
    assert_same_answer(ours.u, reference(build))
    newton = solver_of(stock, lambda problem: NewtonSolver(MPI.COMM_WORLD, newton_problem(problem)))
    counts = march(stock, lambda: newton.solve(stock.u)[0])
    assert all(abs(r.newton_iterations - n) <= 1 for r, n in zip(results, counts, strict=True))


@needs_snes_problem
@pytest.mark.parametrize("search", ["none", "bt"])
@pytest.mark.parametrize("build", BUILDS)
def test_a_monitor_sees_the_iterates_that_compiled_code_takes_unwatched(build, search):
    def run(monitor):
        problem = build()
        nonlinear = snes_problem_for(problem, {"snes_linesearch_type": search})
        nonlinear.solver.setConvergenceHistory(reset=True)
        if monitor:
            nonlinear.solver.setMonitor(monitor)
        results = march(problem, lambda: nonlinear.solve() and nonlinear.result)
        assert tuple(nonlinear.solver.getConvergenceHistory()[0]) == results[-1].residual_norms
        return results

    seen = []
    unwatched, watched = run(None), run(lambda snes, iteration, norm: seen.append(norm))
    assert_same_iterates(unwatched, watched)
    assert seen == [norm for result in watched for norm in result.residual_norms]


def test_compiled_code_follows_new_conditions_and_leaves_a_failure_to_python():
    problem, expected = permeation(), permeation()
    solver = AndersonImplicitizedSolver(MPI.COMM_WORLD, ours := newton_problem(problem))
    newton = NewtonSolver(MPI.COMM_WORLD, stock := newton_problem(expected))
    march(problem, lambda: solver.solve(problem.u))
    march(expected, lambda: newton.solve(expected.u))
    for each, own in ((problem, ours), (expected, stock)):
        V = each.u.function_space.sub(0)
        dofs = problems.dofs_where(V, lambda x: x[0] > 0.99)
        own.bcs.append(fem.dirichletbc(problems.constant(V.mesh, 0.3), dofs, V))
    march(problem, lambda: solver.solve(problem.u))
    march(expected, lambda: newton.solve(expected.u))
    assert was_compiled(solver.result)
    assert_same_answer(problem.u, expected.u)

    problem.history[0].x.array[3] = np.nan
    before = problem.u.x.array.copy()
    with pytest.raises(RuntimeError, match="NaN"):
        solver.solve(problem.u)
    assert np.array_equal(problem.u.x.array, before)


@pytest.mark.parametrize("criterion", ["residual", "incremental"])
@pytest.mark.parametrize("build", BUILDS)
def test_with_nothing_loaded_newtons_steps_give_the_answer(build, criterion, retune):
    retune(compilation={"load_after": np.inf})
    problem = build()
    solver = solver_for(problem, reproducible=False)
    solver.convergence_criterion, solver.rtol = criterion, 1e-8
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert {result.trace.route for result in results} == {Route.CHEAP_JACOBIAN}
    assert_same_answer(problem.u, reference(build))


def test_newtons_own_answer_costs_no_more_solves_if_no_field_is_hidden(retune):
    retune(compilation={"load_after": np.inf})
    problem = permeation()
    solver = solver_for(problem, reproducible=False)
    solver.convergence_criterion = "incremental"
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert all(r.linear_iterations == r.newton_iterations for r in results[1:])
    assert_same_answer(problem.u, reference(permeation))


def factored(matrix, pattern):
    starts = np.append(0, np.cumsum(pattern.sum(axis=1)))
    lu = BandedLU(Native(Collective(None), *SOURCES), band_of(starts, np.nonzero(pattern)[1]))
    return lu if lu.factorise(matrix[pattern]) else None


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 70), st.integers(1, 20), st.booleans())
def test_the_band_solves_what_lapack_solves(seed, size, half, is_saddle_point):
    random = np.random.default_rng(seed)
    places = random.permutation(size)
    pattern = np.abs(places[:, None] - places) <= half
    matrix = random.standard_normal((size, size)) * pattern
    if is_saddle_point and size % 2 == 0:
        np.fill_diagonal(matrix, 0)
    rhs, units = random.standard_normal(size), 10.0 ** random.integers(-20, 20, size)
    expected = np.linalg.solve(matrix, rhs)
    lu, tolerance = factored(units[:, None] * matrix, pattern), 1e-13 * np.linalg.cond(matrix)
    assert np.abs(lu.solve(units * rhs) - expected).max() <= tolerance * np.abs(expected).max()
    expected = np.linalg.solve(matrix.T, rhs)
    found = units * lu.solve(rhs, transpose=True)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def test_the_band_refuses_a_singular_matrix():
    laplacian = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    assert factored(laplacian / 3, laplacian != 0)
    laplacian[0, 0] = laplacian[-1, -1] = 1
    assert factored(laplacian / 3, laplacian != 0) is None


def test_a_new_solver_finds_the_earlier_ones_kernels_and_ordering():
    problem = permeation()
    first = AndersonImplicitizedSolver(MPI.COMM_WORLD, assembly := newton_problem(problem))
    march(problem, lambda: first.solve(problem.u))
    second = AndersonImplicitizedSolver(MPI.COMM_WORLD, assembly, reproducible=False)
    second.solve(problem.u)
    assert (second.result.evaluator, second.result.operators[0]) == ("fused", "banded jacobian")


@pytest.mark.parametrize("loop", ["compiled", "stock", "callback"])
def test_a_loose_tolerance_ends_at_newtons_own_iterate(loop):
    """Not nearer the root: a fragile outer iteration may work only from there."""
    ours, theirs = permeation(), permeation()
    if loop == "callback":
        ours.on_evaluation = lambda: None
    for problem in (ours, theirs):  # an inexact Jacobian, so that Newton does not overshoot
        problem.J = 1.25 * ufl.derivative(problem.F, problem.u)
    solver = solver_for(ours, fused=loop != "stock")
    newton = NewtonSolver(MPI.COMM_WORLD, newton_problem(theirs))
    solver.rtol = newton.rtol = 1e-3
    results = march(ours, lambda: solver.solve(ours.u) and solver.result)
    counts = march(theirs, lambda: newton.solve(theirs.u)[0])
    assert any(map(was_compiled, results)) == (loop == "compiled")
    assert [result.newton_iterations for result in results] == counts
    assert_same_answer(ours.u, theirs.u, 1e-11)
    assert max(field_differences(ours.u, reference(permeation))) > 1e-7
