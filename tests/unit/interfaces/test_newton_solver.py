"""What scripts written for NewtonSolver rely on."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import create_matrix
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

from dolfinx_aa import AndersonImplicitizedSolver, Reason, compat
from dolfinx_aa.petsc_options import petsc_options_set
from support import problems
from support.drivers import (
    HandWritten,
    assert_same_answer,
    by_solver,
    march,
    newton_problem,
    reference,
    solver_for,
)

COMM = MPI.COMM_WORLD


def test_has_all_of_newtons_attributes_and_defaults():
    problem = problems.diffusion()
    newton, ours = NewtonSolver(COMM, newton_problem(problem)), solver_for(problem)
    for name in (name for name in dir(newton) if not name.startswith("_")):
        theirs, own = getattr(newton, name), getattr(ours, name)
        if isinstance(theirs, int | float | str):
            assert own == theirs, name
    assert ours.krylov_solver.getOptionsPrefix() == newton.krylov_solver.getOptionsPrefix()
    assert ours.A.getSize() == newton.A.getSize()


@pytest.mark.parametrize("implicit", ["auto", "mass", "lumped", "jacobian"])
def test_any_object_with_F_J_and_form(implicit):
    problem = problems.moving_boundary_values()
    own = HandWritten(problem)
    solver = AndersonImplicitizedSolver(COMM, own, implicit=implicit)
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert own.calls == sum(result.residual_evaluations for result in results)
    assert solver.result.evaluator == ("fused" if problem.u.x.array.dtype == float else "stock")
    assert_same_answer(problem.u, reference(problems.moving_boundary_values))


@pytest.mark.parametrize("implicit", ["auto", "mass", "lumped", "jacobian"])
@pytest.mark.parametrize("relaxation", [1.0, 0.7])
def test_dirichlet_data_holds_exactly(implicit, relaxation):
    problem = problems.moving_boundary_values()
    problem.settings = {"relaxation_parameter": relaxation}
    by_solver(problem, implicit=implicit)
    imposed = problem.u.x.array.copy()
    problem.bcs[0].set(imposed)
    assert np.array_equal(imposed, problem.u.x.array)


def test_replaced_callbacks_are_used():
    problem, other = problems.diffusion(0.1), problems.diffusion(0.05)
    other.F = ufl.replace(problem.F, {problem.dt: problems.constant(problem.dt.ufl_domain(), 0.05)})
    own = HandWritten(dataclasses.replace(problem, F=other.F))
    solver, calls = solver_for(problem, implicit="jacobian"), []
    solver.setF(own.F, compat.create_vector(own._residual))
    solver.setJ(own.J, create_matrix(own._jacobian))
    solver.setP(lambda x, P: (calls.append("P"), own.J(x, P)), create_matrix(own._jacobian))
    solver.set_form(lambda x: (calls.append("form"), own.form(x)))
    march(problem, lambda: solver.solve(problem.u))
    assert "P" in calls and calls.count("form") == own.calls
    assert_same_answer(problem.u, reference(lambda: problems.diffusion(0.05)))


def test_set_update_takes_every_step():
    problem = problems.diffusion()
    solver, steps = solver_for(problem), []

    def update(given, dx, x):
        steps.append(given is solver)
        x.axpy(-1, dx)

    solver.set_update(update)
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert steps == [True] * sum(result.sub_iterations for result in results)
    assert_same_answer(problem.u, reference(problems.diffusion))


@pytest.mark.parametrize("criterion", ["residual", "incremental"])
def test_set_convergence_check(criterion):
    problem = problems.diffusion()
    problem.settings = {"convergence_criterion": criterion, "rtol": 0.1}
    solver = solver_for(problem)
    solver.set_convergence_check(lambda _, r: (r.norm(), r.norm() < 1e-11))
    march(problem, lambda: solver.solve(problem.u))
    assert solver.result.reason is Reason.CONVERGED_USER_TEST
    assert_same_answer(problem.u, reference(problems.diffusion))


def test_count_is_newtons_and_the_record_is_true(large):
    problem = problems.diffusion(1e-5)
    solver = solver_for(problem)
    stock = NewtonSolver(COMM, stock_problem := newton_problem(problem))
    solver.max_it, solver.atol = stock.max_it, stock.atol = 2, 0.0
    expected = stock.solve(problem.u)
    problem.u.x.array[:] = problem.history[0].x.array
    stock_problem.F(problem.u.x.petsc_vec, stock.b)
    incoming = stock.b.norm()
    assert solver.solve(problem.u) == expected
    result = solver.result
    assert result.sub_iterations == len(result.residual_norms) - 1 > solver.max_it
    assert result.residual_norms[0] == pytest.approx(incoming)
    stock_problem.F(problem.u.x.petsc_vec, stock.b)
    assert stock.b.norm() < 1e-9 * incoming
    assert solver.b.norm() == pytest.approx(result.residual_norms[-1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False


def test_krylov_options_reach_jacobian_solves_only():
    with petsc_options_set(
        {"nls_solve_ksp_type": "gmres", "nls_solve_pc_type": "none", "nls_solve_ksp_max_it": 3}
    ):
        counts = {}
        for implicit in ("mass", "jacobian"):
            problem = problems.diffusion()
            solver, seen = solver_for(problem, implicit=implicit), []
            solver.krylov_solver.setMonitor(lambda *_, seen=seen: seen.append(1))
            solver.solve(problem.u)
            counts[implicit] = len(seen)
    assert counts["mass"] == 0 < counts["jacobian"]


def test_options_under_the_prefix():
    entries = {"implicit": "mass", "depth": 3, "fused": "false", "implicit_ksp_type": "preonly"}
    problem = problems.diffusion(1e-4)
    with petsc_options_set({f"nls_solve_{key}": value for key, value in entries.items()}):
        solver = solver_for(problem)
    solver.solve(problem.u)
    result = solver.result
    assert (solver.depth, result.operator, result.evaluator) == (3, "mass", "stock")
    assert "fused=False" in result.evaluator_note
    assert result.linear_iterations <= result.sub_iterations + 1


def test_options_are_attributes_too():
    problem = problems.diffusion()
    solver = solver_for(problem)
    solver.solve(problem.u)
    problem.advance()
    solver.implicit = "lumped"
    solver.solve(problem.u)
    assert solver.result.operator == "lumped"


def test_a_new_solver_at_every_step_and_new_conditions():
    ours, theirs = problems.diffusion(), problems.diffusion()
    march(ours, lambda: solver_for(ours).solve(ours.u))
    assert_same_answer(ours.u, reference(problems.diffusion))
    for problem, kind in ((ours, AndersonImplicitizedSolver), (theirs, NewtonSolver)):
        problem.u.x.array[:] = problem.history[0].x.array[:] = 1.0
        solver = kind(COMM, stock := newton_problem(problem))
        solver.solve(problem.u)
        V = problem.u.function_space
        stock.bcs = [fem.dirichletbc(PETSc.ScalarType(2), problems.dofs_where(V, problems.left), V)]
        solver.solve(problem.u)
    assert_same_answer(ours.u, theirs.u)


@pytest.mark.skipif(PETSc.ScalarType != np.complex128, reason="needs complex scalars")
@pytest.mark.parametrize("implicit", ["auto", "mass", "lumped", "jacobian"])
def test_nonlinear_schroedinger_step(implicit):
    def build():
        V = fem.functionspace(problems.square(), ("P", 1))
        u, un, v = problems.states(V, lambda x: problems.bump(x) * np.exp(3j * x[0]))

        def form(new, middle):
            potential = 5 * ufl.inner((u + un) / 2, (u + un) / 2) * middle
            kinetic = ufl.inner(ufl.grad(middle), ufl.grad(v))
            return (ufl.inner(1j * new / 1e-3 + potential, v) - kinetic) * ufl.dx

        trial = ufl.TrialFunction(V)  # |u|² has no complex derivative, so it is lagged
        return problems.Problem(form(u - un, (u + un) / 2), u, [], [un], J=form(trial, trial / 2))

    problem = build()
    mass = fem.form(ufl.inner(problem.u, problem.u) * ufl.dx)
    before = COMM.allreduce(fem.assemble_scalar(mass))
    by_solver(problem, implicit=implicit)
    assert COMM.allreduce(fem.assemble_scalar(mass)) == pytest.approx(before, rel=1e-9)
    assert_same_answer(problem.u, reference(build))
