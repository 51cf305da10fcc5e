"""`solve_adjoint`, against a fresh LU and against finite differences."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_aa
from support import problems
from support.drivers import LU, march, needs_snes_problem, solver_for
from support.scripts import distance, each_class

pytestmark = pytest.mark.real
COMM = MPI.COMM_WORLD


def by_fresh_lu(problem, cost):
    transposed = ufl.adjoint(ufl.derivative(problem.F, problem.u))
    matrix = fem.petsc.assemble_matrix(fem.form(transposed), bcs=problem.bcs)
    matrix.assemble()
    rhs, adjoint = vector_of(ufl.derivative(cost, problem.u)), problem.u.copy()
    for bc in problem.bcs:
        dofs, owned = bc.dof_indices()
        rhs.array[dofs[:owned]] = 0
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.getPC().setFactorSetUpSolverType()
    ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 400)  # or it may run out of room on two ranks
    ksp.solve(rhs, adjoint.x.petsc_vec)
    adjoint.x.scatter_forward()
    return adjoint.x.array


def vector_of(form):
    vector = fem.petsc.assemble_vector(fem.form(form))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector


CASES = {
    "band": (lambda: problems.transport(8), {}),
    "factor": (lambda: problems.transport(40), {}),
    "saddle point": (lambda: problems.taylor_hood(9), {}),
    "moved boundary": (problems.moving_boundary_values, {}),
    "callback": (problems.material_state, {}),
    "units": (problems.si_units, {}),
    "GMRES": (problems.transport, {"ksp_type": "gmres", "pc_type": "bjacobi"}),
}


@each_class
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_solve_with_the_transpose(way, case):
    build, options = CASES[case]
    script = way(problem := build(), True, options)
    cost = ufl.inner(problem.u, problem.u) * ufl.dx

    def solve():
        script.solve()
        answer = problem.u.x.array.copy()
        adjoint = script.solver.solve_adjoint(ufl.derivative(cost, problem.u))
        assert np.array_equal(problem.u.x.array, answer)
        assert distance(adjoint.x.array, by_fresh_lu(problem, cost)) < 1e-8

    problem.steps = 3
    march(problem, solve)


@pytest.mark.parametrize("implicit", ["auto", "jacobian", "lumped", "mass"])
def test_under_any_operator_and_for_any_kind_of_right_hand_side(implicit, large):
    problem = problems.transport(10)
    solver, cost = solver_for(problem, implicit=implicit), problem.u**3 * ufl.dx
    problem.steps, form = 2, ufl.derivative(cost, problem.u)
    march(problem, lambda: solver.solve(problem.u))
    expected, vector = by_fresh_lu(problem, cost), vector_of(form)
    for b in (form, fem.form(form), vector, vector.array.copy()):
        assert distance(solver.solve_adjoint(b).x.array, expected) < 1e-8


@needs_snes_problem
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks_give_the_gradient_of_finite_differences(kind):
    F, (u, p), _, given = problems.blocked_flow()
    push, v = problems.constant(u.function_space.mesh, 0.0), F[0].arguments()[0]
    F[0] -= push * u[0] * v[1] * ufl.dx
    given |= {"petsc_options_prefix": "fit_", "petsc_options": LU | {"snes_rtol": 1e-12}}
    problem = dolfinx_aa.NonlinearProblem(F, [u, p], kind=kind, **given)
    cost = (u[1] * u[0] + 1e-3 * p) * ufl.dx

    def integral(form):
        return COMM.allreduce(fem.assemble_scalar(fem.form(form)))

    costs = []
    for push.value in (0.99, 1.01, 1.0):
        problem.solve()
        costs.append(integral(cost))
    velocity, _ = problem.solve_adjoint([ufl.derivative(cost, w) for w in (u, p)])
    expected = (costs[1] - costs[0]) / 0.02
    assert integral(u[0] * velocity[1] * ufl.dx) == pytest.approx(expected, rel=1e-5)


@each_class
def test_bad_calls_say_what_to_do(way):
    script = way(problem := problems.transport(8), ours=True)
    solver, form = script.solver, ufl.derivative(problem.u**2 * ufl.dx, problem.u)
    with pytest.raises(RuntimeError, match="after a solve that converged"):
        solver.solve_adjoint(form)
    script.solve()
    answer = problem.u.x.array.copy()
    with pytest.raises(TypeError, match="linear form"):
        solver.solve_adjoint(problem.u**2 * ufl.dx)
    with pytest.raises(ValueError, match="laid out like the residual"):
        solver.solve_adjoint(np.ones(3))
    with pytest.raises(dolfinx_aa.ConvergenceError, match="finite"):
        solver.solve_adjoint(np.nan * answer)
    assert not solver.solve_adjoint(0 * answer).x.array.any()
    assert np.array_equal(problem.u.x.array, answer) and script.solve()[1] > 0
