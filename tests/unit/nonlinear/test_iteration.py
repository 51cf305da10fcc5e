"""The operators, the predictor and the automatic choice."""

import itertools
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.nls.petsc import NewtonSolver

from dolfinx_aa import Reason
from dolfinx_aa.collective import Collective
from dolfinx_aa.linear import lumping
from dolfinx_aa.problem.layout import Layout
from support import problems
from support.drivers import (
    assert_same_answer,
    by_solver,
    march,
    newton_problem,
    reference,
    solver_for,
    tight_newton,
)


def mass_form(problem, factor=1.0):
    V = problem.u.function_space
    return factor * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def total(results, name):
    return sum(getattr(result, name) for result in results)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_lumped_mass_is_positive_and_keeps_the_volume(cell, degree):
    is_3d = cell == "tetrahedron"
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2) if is_3d else problems.square(3, cell)
    domain.geometry.x[:, 0] = 2 * domain.geometry.x[:, 0] ** 2
    u = fem.Function(fem.functionspace(domain, ("P", degree)))
    layout = Layout(Collective(domain.comm), [u], u.x.index_map.size_local, u.x.array.dtype)
    lumps = lumping.lump_nodal(layout)
    assert (lumps.diagonal > 0).all()
    assert domain.comm.allreduce(lumps.diagonal.sum()) == pytest.approx(2)
    mass = lumping.mass_matrix(layout)
    mass.update()
    for ours, assembled in zip(lumps, lumping.lump_matrix(layout, mass), strict=True):
        np.testing.assert_allclose(ours, assembled, atol=1e-14)
    mass.destroy()


@pytest.mark.parametrize("factor", [1e-9, -1.0, 4e6])
def test_the_scale_of_the_mass_is_found(factor):
    """Plain Picard matches the run with the right P given by hand only if the scale is right."""
    counts = []
    for by_hand in (False, True):
        problem = problems.diffusion(1e-4)
        problem.F = problems.constant(problem.dt.ufl_domain(), factor) * problem.F
        problem.settings = {"atol": 0.0}
        implicit = mass_form(problem, factor / 1e-4) if by_hand else "mass"
        counts.append(
            total(by_solver(problem, implicit=implicit, depth=0, predictor=0), "sub_iterations")
        )
    assert abs(counts[0] - counts[1]) <= 4


def test_published_iteration_is_plain_picard():
    ours, by_hand = problems.diffusion(1e-4), problems.diffusion(1e-4)
    solver = solver_for(ours, implicit=mass_form(ours, 1e4), depth=0, predictor=0, max_sub_it=3)
    solver.error_on_nonconvergence = False
    solver.solve(ours.u)
    by_hand.J = mass_form(by_hand, 1e4)
    newton = NewtonSolver(MPI.COMM_WORLD, newton_problem(by_hand))
    newton.max_it, newton.error_on_nonconvergence = 3, False
    newton.solve(by_hand.u)
    assert solver.result.reason is Reason.SUB_ITERATION_LIMIT
    assert_same_answer(ours.u, by_hand.u, 1e-8)


def test_norm_measures_increments():
    counts = []
    for weight in (1.0, 1e8):
        problem = problems.diffusion(1e-4)
        problem.settings = {"convergence_criterion": "incremental", "rtol": 0.0, "atol": 1e-6}
        options = {"implicit": mass_form(problem, 1e4), "depth": 1, "predictor": 0}
        counts.append(
            total(by_solver(problem, norm=mass_form(problem, weight), **options), "sub_iterations")
        )
    assert counts[1] > counts[0] + 8


def test_a_stalled_anderson_step_is_not_a_small_increment():
    """P⁻¹J is a quarter turn, so depth 1 finds no better point and takes no step."""
    V = fem.functionspace(problems.square(2), ("DG", 0, (2,)))
    u, v = problems.states(V, None, 1)
    problem = problems.Problem(ufl.inner(ufl.as_vector([u[1] - 1, 1 - u[0]]), v) * ufl.dx, u)
    problem.settings = {"convergence_criterion": "incremental", "error_on_nonconvergence": False}
    solver = solver_for(problem, implicit=mass_form(problem), depth=1, predictor=0, max_sub_it=20)
    assert not solver.solve(u)[1] or np.allclose(u.x.array, 1)


@pytest.mark.parametrize("too_large", [1e4, 1e10, 1e17])
@pytest.mark.parametrize("depth", [0, None])
def test_small_steps_in_a_stall_are_not_convergence(too_large, depth):
    problem = problems.diffusion()
    problem.settings = {"convergence_criterion": "incremental", "rtol": 1e-6, "atol": 1e-5}
    solver = solver_for(
        problem, implicit=mass_form(problem, 1e3 * too_large), depth=depth, max_sub_it=60
    )
    solver.error_on_nonconvergence = False
    _, converged = solver.solve(problem.u)
    exact = problems.diffusion()
    tight_newton(exact)()
    error = MPI.COMM_WORLD.allreduce(np.abs(problem.u.x.array - exact.u.x.array).max(), MPI.MAX)
    assert not converged or error < 1e-5


@pytest.mark.parametrize("fused", [True, False])
def test_a_mild_step_builds_no_jacobian(fused, large):
    problem = problems.diffusion(1e-4)
    solver = solver_for(problem, fused=fused)
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert total(results, "jacobian_assemblies") == 0
    assert solver._hooks.matrix is None or MPI.COMM_WORLD.size > 1  # there, any rank may read A


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("build", [problems.steady, problems.taylor_hood])
def test_no_time_derivative_goes_straight_to_a_jacobian(build, fused):
    assert "jacobian" in by_solver(build(), fused=fused)[0].operators[0]


def test_moves_up_and_down_again(large, dear_jacobians):
    problem = problems.diffusion(n=24)
    problem.steps = 12
    problem.before_step = lambda step: setattr(problem.dt, "value", 0.02 if 3 <= step < 6 else 1e-5)
    explicit = ["jacobian" not in result.operator for result in by_solver(problem)]
    assert (explicit[2], explicit[5], explicit[-1]) == (True, False, True)


def test_a_linear_problem_keeps_its_jacobian(large):
    problem = problems.diffusion(1.0)
    problem.settings = {"atol": 0.0}
    problem.F = ufl.replace(
        problem.F, {problem.F.constants()[1]: problems.constant(problem.dt.ufl_domain(), 1e30)}
    )
    assert total(by_solver(problem), "jacobian_assemblies") == 1


@pytest.mark.parametrize("reproducible", [True, False])
def test_with_a_warm_cache_two_runs_give_the_same_bits_whatever_the_clock_says(
    reproducible, monkeypatch, retune
):
    if MPI.COMM_WORLD.size > 1:  # there MUMPS, which would take the first steps, does not repeat
        retune(compilation={"load_after": 0.0})
    by_solver(problems.cahn_hilliard())
    first, second = problems.cahn_hilliard(), problems.cahn_hilliard()
    traces = [result.trace for result in by_solver(first, reproducible=reproducible)]
    jumpy_clock = itertools.accumulate(itertools.cycle([1e-9, 5.0, 1e-3])).__next__
    for name, module in list(sys.modules.items()):
        if name.startswith("dolfinx_aa.") and hasattr(module, "perf_counter"):
            monkeypatch.setattr(module, "perf_counter", jumpy_clock)
    assert [result.trace for result in by_solver(second, reproducible=reproducible)] == traces
    assert np.array_equal(first.u.x.array, second.u.x.array)


@pytest.mark.parametrize("predictor", [None, 3])
@pytest.mark.parametrize("growth", [1.0, 1.3])
def test_predictor_saves_iterations_as_the_step_size_changes(predictor, growth):
    def count(order):
        problem = problems.diffusion()
        problem.steps = 10
        problem.before_step = lambda step: setattr(problem.dt, "value", 1e-4 * growth**step)
        return total(by_solver(problem, implicit="lumped", predictor=order), "sub_iterations")

    assert count(predictor) < (0.75 if growth == 1 else 0.95) * count(0)


def test_predictor_on_a_repeated_step_and_a_users_guess(large):
    problem, exact = problems.diffusion(), problems.diffusion()
    solver = solver_for(problem)
    march(problem, lambda: solver.solve(problem.u))
    march(exact, tight_newton(exact))
    solver.solve(problem.u)
    problem.u.x.array[:] = problem.history[0].x.array
    problem.dt.value = exact.dt.value = 5e-4
    solver.solve(problem.u)
    tight_newton(exact)()
    assert solver.result.predictor_order == 1
    assert_same_answer(problem.u, exact.u)
    problem.advance()
    problem.u.x.array[:] *= 0.9
    solver.solve(problem.u)
    assert solver.result.predictor_order == 0


def test_a_prediction_that_is_worse_than_none_is_dropped():
    problem = problems.reaction(1e-3)
    problem.before_step = lambda step: setattr(problem.dt, "value", 1e-3 * (-1) ** step)
    assert [result.predictor_order for result in by_solver(problem, predictor=1)] == [0] * 4


@pytest.mark.parametrize("depth", [0, 1, 10, 40])
def test_messages_of_a_lumped_sub_iteration(depth):
    def after(iterations):
        problem = problems.diffusion(3e-4 if depth < 2 else 1e-1, n=20)
        solver = solver_for(problem, implicit="lumped", depth=depth, max_sub_it=iterations)
        solver.error_on_nonconvergence = False
        solver.solve(problem.u)
        result = solver.result
        assert result.sub_iterations == iterations
        return np.array([result.ghost_exchanges, result.reductions, result.residual_evaluations])

    first, last = (1, 4) if depth < 2 else (5, 45)
    exchanges, reductions, residuals = (after(last) - after(first)) / (last - first)
    assert exchanges == 2 * residuals and residuals < 1.1  # a stall is probed for rounding error
    assert 1 <= reductions <= 2


def test_alternation_reaches_the_same_answer():
    problem = problems.diffusion()
    by_solver(problem, alternation=3)
    assert_same_answer(problem.u, reference(problems.diffusion))


@pytest.mark.parametrize("may_compile", [False, True])
@pytest.mark.parametrize("fields", [1, 2, 4, 5])
@pytest.mark.parametrize("n", [1, 4, 5])
def test_distances_by_field(may_compile, fields, n):
    u = fem.Function(fem.functionspace(problems.square(n), ("P", 1, (fields,))))
    size = u.x.index_map.size_local * fields
    layout = Layout(Collective(u.function_space.mesh.comm), [u], size, u.x.array.dtype)
    layout.renew("" if may_compile else "not wanted")
    layout.load_passes()
    a, b = np.random.default_rng(0).standard_normal((2, size)).astype(layout.dtype)
    expected = [(np.abs(v.reshape(-1, fields)) ** 2).sum(axis=0) for v in (a - b, a)]
    np.testing.assert_allclose(layout.local_distances([(a, b), (a, None)]), np.ravel(expected))
