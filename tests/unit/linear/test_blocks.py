"""The blocks against DOLFINx's matrix, and solves under them against Newton."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import grad, inner

from dolfinx_aa.codegen import action
from dolfinx_aa.collective import Collective
from dolfinx_aa.linear.blocks import matrix_free
from dolfinx_aa.linear.blocks.assembled import AssembledBlocks
from dolfinx_aa.linear.blocks.matrix_free import MatrixFreeBlocks
from dolfinx_aa.linear.blocks.subspaces import subspaces_of
from dolfinx_aa.linear.earlier import EarlierSolutions
from dolfinx_aa.policy import rules
from dolfinx_aa.problem.callbacks import times
from dolfinx_aa.problem.problem import Problem
from support import problems
from support.drivers import (
    WAYS_IN,
    assert_same_answer,
    by_solver,
    march,
    needs_snes_problem,
    reference,
    snes_problem_for,
    solver_for,
)
from support.large import COMM, newtons_counts, solid, stabilised_flow, taking_the_large_paths

pytestmark = pytest.mark.real
BLOCK = "block jacobian"
ASSEMBLE = Problem.assemble_jacobian


@pytest.fixture
def by_blocks():
    with taking_the_large_paths(BLOCK):
        yield


def cubic():
    """Its edges have two nodes each, whose order depends on the cell."""
    return problems.diffusion(dt=1.0, n=4, degree=3)


def assert_close(found, expected, tolerance):
    ranks = Collective(COMM)
    assert ranks.norm(found - expected) <= tolerance * ranks.norm(expected)


@pytest.mark.parametrize("kind", [MatrixFreeBlocks, AssembledBlocks])
@pytest.mark.parametrize("build", [problems.taylor_hood, solid, stabilised_flow, cubic])
def test_the_blocks_are_those_of_the_matrix(build, kind):
    solver = solver_for(problem := build())
    march(problem, partial(solver.solve, problem.u))
    with solver._solver.late_jacobian.at_the_end() as jacobian:
        own = jacobian.problem
        spaces = subspaces_of(own.layout)
        forms = [own.callbacks.forms.jacobian] if kind is MatrixFreeBlocks else []
        (blocks := kind(spaces, *forms)).update(jacobian, with_coarse=True)
        for j, trial in enumerate(spaces):
            x = np.zeros(own.layout.size)
            x[trial.nodes.entries] = part = blocks.free[j] * own.random()[trial.nodes.entries]
            for transpose in (False, True):
                image = jacobian.apply(x, transpose)
                for i, test in enumerate(spaces):
                    has_block = blocks.has(j, i) if transpose else blocks.has(i, j)
                    found = blocks.times(i, j, part, transpose) if has_block else 0
                    assert_close(found, image[test.nodes.entries], 1e-6)
            assert_close(blocks.product(jacobian, x + 1), jacobian.apply(x + 1), 1e-12)
            diagonal = jacobian.diagonal()[trial.nodes.entries]
            assert_close(blocks.free[j] * blocks.diagonal(j), blocks.free[j] * diagonal, 1e-10)
        for k, coarse in blocks.coarse.items():
            assert_is_galerkin(jacobian, spaces[k], blocks.prolongation(k), coarse)
        blocks.destroy()


def assert_is_galerkin(jacobian, space, prolongation, coarse):
    problem = jacobian.problem
    free = problem.constraints.free_mask(problem.layout.size)[space.linear.nodes.entries]
    given = free * problem.random()[space.linear.nodes.entries]
    x = np.zeros(problem.layout.size)
    x[space.nodes.entries] = times(prolongation, given)
    expected = times(prolongation, jacobian.apply(x)[space.nodes.entries], transpose=True)
    assert_close(free * times(coarse, given), free * expected, 1e-10)
    axes = np.repeat(space.linear.coordinates()[:, 0], space.block)
    assert_close(
        times(prolongation, axes), np.repeat(space.coordinates()[:, 0], space.block), 1e-12
    )


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("build", [problems.taylor_hood, solid, stabilised_flow])
@pytest.mark.parametrize("prefers_newton", [False, True])
def test_newtons_answer_and_count(prefers_newton, build, run, by_blocks, monkeypatch):
    monkeypatch.setattr(rules, "sub_iterations_outweigh_jacobians", lambda *_: prefers_newton)
    results = run(problem := build())
    assert {name for result in results for name in result.operators} <= {BLOCK, "newton"}
    assert_same_answer(problem.u, reference(build))
    counts = [result.newton_iterations for result in results]
    assert run is not by_solver or np.abs(np.subtract(counts, newtons_counts(build))).max() <= 1


def test_cheap_jacobians_take_the_place_of_sub_iterations(by_blocks, monkeypatch):
    work = []
    for prefers_newton in (False, True):
        monkeypatch.setattr(
            rules, "sub_iterations_outweigh_jacobians", lambda *_, a=prefers_newton: a
        )
        first = by_solver(solid())[0]
        work.append((first.residual_evaluations, first.jacobian_assemblies))
    assert work[1][0] < work[0][0] and work[1][1] > work[0][1]


@pytest.mark.parametrize("build", [problems.taylor_hood, solid])
def test_with_no_kernels_the_blocks_are_cut_from_the_matrix(build, by_blocks):
    assert by_solver(problem := build(), fused=False)[-1].operator == BLOCK
    assert_same_answer(problem.u, reference(build))


@needs_snes_problem
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("kind", [None, "nest"])
def test_blocked_and_nested_forms(kind, fused, by_blocks):
    answers = []
    for options in ({"fused": fused}, {"implicit": "jacobian"}):
        F, u, _, given = problems.blocked_flow()
        nonlinear = snes_problem_for(problems.Problem(F, u, **given), kind=kind, **options)
        nonlinear.solve()
        answers.append((nonlinear.result.operators[0], u))
    assert answers[0][0] == BLOCK
    for found, expected in zip(answers[0][1], answers[1][1], strict=True):
        assert_same_answer(found, expected)


@pytest.mark.parametrize("run", WAYS_IN)
def test_the_matrix_is_never_filled(run, by_blocks, monkeypatch):
    monkeypatch.delattr(Problem, "assemble_jacobian")
    assert run(problems.taylor_hood())[0].jacobian_assemblies


@needs_snes_problem
@pytest.mark.parametrize("keeps", [False, True])
def test_only_a_matrix_that_the_script_keeps_gets_its_pattern(keeps, by_blocks):
    (problem := solid()).before_step(0)
    nonlinear = snes_problem_for(problem)
    held = [nonlinear.A]
    assert nonlinear.A is held[0]
    del held[keeps:]
    with patch.object(Problem, "assemble_jacobian", autospec=True, side_effect=ASSEMBLE) as calls:
        nonlinear.solve()
        assert calls.called == keeps
        assert nonlinear.A.norm() > 0


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
def test_the_mean_tangent_is_exact_where_the_tangent_is_constant(kind, monkeypatch):
    monkeypatch.setattr(matrix_free, "_WORTH_AVERAGING", np.inf)
    domain = mesh.create_unit_cube(COMM, 2, 2, 1, getattr(mesh.CellType, kind))
    V = fem.functionspace(domain, ("P", 2))
    u, v, wind = fem.Function(V), ufl.TestFunction(V), ufl.as_vector((1, 2, 3))
    F = (1 + u**2) * inner(grad(u), grad(v)) + (u**3 + inner(wind, grad(u)) - 8) * v
    u.x.array[:] = 1.0
    solver = solver_for(problems.Problem(F * ufl.dx(degree=5), u))
    solver.solve(u)  # to a constant
    with solver._solver.late_jacobian.at_the_end() as jacobian:
        problem = jacobian.problem
        spaces = subspaces_of(problem.layout)
        blocks = MatrixFreeBlocks(spaces, problem.callbacks.forms.jacobian)
        blocks.update(jacobian, with_coarse=False)
        x, entries = problem.random(), spaces[0].nodes.entries
        assert COMM.allreduce(sum(len(each.averaged) for each in blocks._passes))
        for transpose in (False, True):
            found = blocks.roughly_times(0, x[entries], transpose)
            assert_close(found, jacobian.apply(x, transpose)[entries], 1e-6)
        blocks.destroy()


@pytest.mark.parametrize("build", [problems.taylor_hood, solid])
def test_an_adjoint_is_solved_under_the_transposed_blocks(build, by_blocks):
    adjoints = []
    for implicit in ("auto", "jacobian"):
        solver = solver_for(problem := build(), implicit=implicit)
        march(problem, partial(solver.solve, problem.u))
        adjoints.append(solver.solve_adjoint(problem.u.x.petsc_vec))
        problem.before_step(problem.steps)
        solver.solve(problem.u)
        assert implicit != "auto" or solver.result.operator == BLOCK
    assert_same_answer(*adjoints)


@pytest.mark.parametrize("scale", [1e-45, 1e45])
def test_units_beyond_single_precision(scale, by_blocks):
    build = partial(solid, scale)
    assert by_solver(problem := build())[-1].operator == BLOCK
    assert_same_answer(problem.u, reference(solid))


def test_other_elements_have_no_subspaces():
    solver = solver_for(problem := problems.edge_elements())
    solver.solve(problem.u)
    with solver._solver.late_jacobian.at_the_end() as jacobian:
        assert subspaces_of(jacobian.problem.layout) == []


@settings(max_examples=20)
@given(st.integers(1, 30), st.integers(1, 12), st.integers(0, 99))
def test_fewer_points_change_no_integral(points, rank, seed):
    draw = np.random.default_rng(seed).normal
    functions, weights = draw(size=(points, rank)) @ draw(size=(rank, 40)), draw(size=points)
    kept, to_points = action._fewest_points(functions)
    assert len(kept) == min(points, rank)
    assert np.allclose(to_points @ weights @ functions[kept], weights @ functions)


@settings(max_examples=20)
@given(st.integers(0, 12), st.integers(0, 99))
def test_a_guess_from_earlier_solutions_never_raises_the_residual(count, seed):
    draw, alone = np.random.default_rng(seed).normal, Collective(None)
    earlier, solutions = EarlierSolutions(5, 30), draw(size=(count, 30))
    for solution in solutions:
        earlier.add(solution)
        earlier.guess(alone, partial(np.dot, draw(size=(30, 30))), draw(size=30))
        earlier.forget_images()
    matrix, rhs = np.eye(30) + 0.1 * draw(size=(30, 30)), draw(size=30)
    left = rhs - matrix @ earlier.guess(alone, matrix.dot, rhs)
    assert np.linalg.norm(left) <= (1 + 1e-4) * np.linalg.norm(rhs)
    if 0 < count <= 5:
        known = solutions.sum(axis=0)
        assert np.allclose(earlier.guess(alone, matrix.dot, matrix @ known), known, atol=1e-3)
