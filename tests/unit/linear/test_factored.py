"""Our own factor as a rung of the default solver, against DOLFINx's Newton."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_aa import AndersonImplicitizedSolver, tuning
from dolfinx_aa.linalg import sharing
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.trace import Event
from support import problems
from support.drivers import (
    WAYS_IN,
    assert_same_answer,
    by_solver,
    field_differences,
    march,
    newton_problem,
    reference,
    solver_for,
)

FACTORED = "factored jacobian"


def stiff(**keywords):
    problem = problems.diffusion(1.0, n=64, **keywords)
    problem.steps = 2
    return problem


def with_callback(**keywords):
    problem = stiff(**keywords)
    problem.on_evaluation = lambda: None
    return problem


def flow_in_3d():
    """Nested dissection alone would reach some pressures before any velocity that they touch."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    W = problems.mixed_space(domain, (2, (3,)), (1, ()))
    w, old, test = problems.states(W, None)
    (u, p), (v, q), V = ufl.split(w), ufl.split(test), W.sub(0).collapse()[0]
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.outer([1, 0.2, 0.1], problems.bump(x[1:]) * problems.left(x)))
    walls = problems.dofs_where((W.sub(0), V), lambda x: (x[0] < 0.99) | np.any(x[1:] % 1 == 0, 0))
    F = sum(problems.flow_form(u, ufl.split(old)[0], p, v, q))
    return problems.Problem(F, w, [fem.dirichletbc(inflow, walls, W.sub(0))], [old], steps=2)


def slender_strip(length=60):
    """Its matrix is too ill-conditioned for single precision."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], [5 * length, 3])
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u = fem.Function(V)
    stretch, load = ufl.Identity(2) + ufl.grad(u), problems.constant(domain, 0.108 / length**3)
    strain = 0.5 * (stretch.T * stretch - ufl.Identity(2))
    energy = ufl.inner(strain, strain) + 0.5 * ufl.tr(strain) ** 2 + load * u[1]
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    problem = problems.Problem(ufl.derivative(energy * ufl.dx, u), u, [clamp], [], steps=1)
    problem.settings = {"convergence_criterion": "incremental", "rtol": 1e-8}
    return problem


def operators(results):
    return {name for result in results for name in result.operators}


@pytest.mark.real
@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize(
    "build",
    [
        partial(problems.cahn_hilliard, 64),
        partial(problems.taylor_hood, 16),
        flow_in_3d,
        stiff,
        with_callback,
    ],
)
def test_agrees_with_newton(build, run):
    problem = build()
    results = run(problem)
    assert set(results[-1].operators) - {"newton"} == {FACTORED}
    assert "jacobian" not in operators(results)
    assert_same_answer(problem.u, reference(build))


@pytest.mark.real
@pytest.mark.parametrize(
    "limit", [tuning.Factor().error, 1e9], ids=["by its trial", "by refinement"]
)
def test_bends_a_slender_strip_once_single_precision_is_found_wanting(limit, retune):
    retune(factor={"error": limit})
    problem = slender_strip()
    results = by_solver(problem)
    assert FACTORED in operators(results) and "jacobian" not in operators(results)
    assert_same_answer(problem.u, reference(slender_strip))


@pytest.mark.real
@pytest.mark.parametrize("length", [600, 1000])
def test_bends_a_strip_whose_load_is_near_the_rounding_error_of_its_residual(length):
    """Refinement stalls, and ‖F‖ falls by under three digits. Newton still converges."""
    problem = slender_strip(length)
    results = by_solver(problem)
    assert "jacobian" not in operators(results) or length > 600 or MPI.COMM_WORLD.size > 1
    assert_same_answer(problem.u, reference(partial(slender_strip, length)))


def thinning_cavity():
    """Newton's first step looks fast, but is too far from the root to vouch for it."""
    problem = problems.driven_cavity(24, pins_pressure=True)
    (u, p), (v, q) = ufl.split(problem.u), ufl.TestFunctions(problem.u.function_space)
    rate = ufl.sym(ufl.grad(u))
    viscosity = 0.01 * (1 + 2 * ufl.inner(rate, rate)) ** -0.15
    F = ufl.inner(2 * viscosity * rate, ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)
    problem.F = (F - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)
    problem.u.x.array[:], problem.steps = 0, 1
    lid = problem.bcs[0].g.x.array
    lid[:] = lid > 1e-12
    return problem


@pytest.mark.real
def test_a_root_that_could_not_be_vouched_for_is_not_sought_twice():
    problem = thinning_cavity()
    (result,) = by_solver(problem)
    norms = np.array(result.residual_norms)
    found = np.argmax(norms < 1e-9 * norms[0])
    later = norms[found:]
    assert Event.UNCONFIRMED in [stage.event for stage in result.trace.stages]
    assert later.max() > 1e-6 * norms[0]  # Newton's steps followed
    assert np.count_nonzero(later > 1e-9 * norms[0]) <= 2
    assert_same_answer(problem.u, reference(thinning_cavity))


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("build", [stiff, problems.steady])
def test_own_factor_switches_off_the_sparse_and_the_banded_one(build, run):
    problem = build()
    assert not operators(run(problem, own_factor=False)) & {FACTORED, "banded jacobian"}
    assert_same_answer(problem.u, reference(build))


def test_a_factor_that_would_not_fit_is_left_to_the_users_solver(monkeypatch):
    monkeypatch.setattr(sharing, "UNCHECKED_BYTES", 0)
    monkeypatch.setattr(sharing, "MEMORY_SHARE", 0)
    problem = stiff()
    assert FACTORED not in operators(by_solver(problem))
    assert_same_answer(problem.u, reference(stiff))


@pytest.mark.real
@pytest.mark.parametrize("amplitude", [1e-20, 1e20])
@pytest.mark.parametrize(
    ("kind", "weight"), [(stiff, -1e-20), (stiff, 1e50), (with_callback, 1e-50)]
)
def test_scales_beyond_single_precision(amplitude, kind, weight):
    def build():
        problem = kind(amplitude=amplitude)
        problem.F = problems.constant(problem.u.function_space.mesh, weight) * problem.F
        # NewtonSolver's residual test compares ‖F‖ with a step, so no Newton meets it here.
        problem.settings = {"atol": 0.0, "convergence_criterion": "incremental"}
        return problem

    problem = build()
    results = by_solver(problem)
    assert all(result.newton_iterations < 8 for result in results)
    assert "jacobian" not in operators(results)
    assert_same_answer(problem.u, reference(partial(stiff, amplitude=amplitude)))


@pytest.mark.real
def test_follows_a_change_of_the_dirichlet_entries():
    def build():
        problem = stiff()
        V = problem.u.function_space
        inside = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.5))
        return problem, fem.dirichletbc(0.25, inside, V)

    problem, extra = build()
    assembly = newton_problem(problem)
    solver = AndersonImplicitizedSolver(MPI.COMM_WORLD, assembly)
    solver.solve(problem.u)
    assembly.bcs.append(extra)
    solver.solve(problem.u)
    assert solver.result.operators == (FACTORED,)

    def with_both():
        expected, extra = build()
        expected.bcs, expected.steps = [*expected.bcs, extra], 1
        return expected

    assert_same_answer(problem.u, reference(with_both))


@pytest.mark.real
def test_solves_with_a_pressure_that_is_not_pinned():
    problem = problems.driven_cavity(16)
    with petsc_options_set({"nls_solve_mat_mumps_icntl_24": 1}):  # MUMPS finds null pivots
        assert by_solver(problem)[-1].operator == FACTORED
    expected = reference(partial(problems.driven_cavity, 16, pins_pressure=True))
    assert max(field_differences(problem.u, expected)[:2]) < 1e-7


@pytest.mark.parametrize("choice", [{"fused": False}, {"implicit": "jacobian"}, "loose gmres"])
def test_the_user_can_keep_their_own_solver(choice):
    problem = stiff()
    solver = solver_for(problem, **({} if isinstance(choice, str) else choice))
    if isinstance(choice, str):
        solver.krylov_solver.setTolerances(rtol=1e-3)
        solver.krylov_solver.setType("gmres")
        solver.krylov_solver.getPC().setType("bjacobi")
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert FACTORED not in operators(results)
    assert_same_answer(problem.u, reference(stiff))


@pytest.mark.real
def test_a_run_that_comes_to_rest_keeps_its_jacobian():
    def build():
        problem = problems.diffusion(1e20, n=64)
        (test,) = problem.F.arguments()
        problem.F, problem.steps = problem.F - 100 * test * ufl.dx, 16
        problem.settings = {"convergence_criterion": "incremental", "rtol": 1e-13, "atol": 1e-11}
        return problem

    problem = build()
    results = by_solver(problem)
    assert results[4].residual_norms[0] < 1e-12
    assert sum(result.jacobian_assemblies for result in results[4:]) < 6
    assert_same_answer(problem.u, reference(build))
