"""Our Krylov methods and a kept set-up of the user's, against DOLFINx's Newton."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

from dolfinx_aa.linear.inexact import InexactJacobian
from dolfinx_aa.linear.krylov import IncompleteJacobian, MultigridJacobian, SplitJacobian
from dolfinx_aa.linear.ksp_costs import Difficulty, KspCosts
from dolfinx_aa.linear.users import UserJacobian
from dolfinx_aa.nonlinear import memory
from support import problems
from support.drivers import assert_same_answer, march, reference, solver_for

pytestmark = pytest.mark.real


@pytest.fixture(autouse=True)
def at_any_size(retune):
    retune(krylov={"fewest_unknowns": 0})


def stiff():
    return problems.diffusion(1.0, n=24)


def two_species():
    W = problems.mixed_space(problems.square(24), (1, ()), (1, ()))
    w, old, test = problems.states(W, None)
    for function in (w, old):
        function.sub(0).interpolate(lambda x: 1 + problems.bump(x))
        function.sub(1).interpolate(lambda x: 1 + x[0])
        function.x.scatter_forward()
    (a, b), (p, q) = ufl.split(w), ufl.split(test)
    F = (inner(w - old, test) + inner(grad(w), grad(test)) + a * b * (p - q / 2)) * dx
    return problems.Problem(F, w, [], [old])


def inclusions():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
    V, k = fem.functionspace(domain, ("P", 1)), fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: 1e4 ** (np.linalg.norm(3 * x[:2] % 1 - 0.5, axis=0) < 0.3))
    u, old, v = problems.states(V, None)
    F = ((u - old - 1) * v + k * (1 + u) * inner(grad(u), grad(v))) * dx
    wall = fem.dirichletbc(0.0, problems.dofs_where(V, problems.left), V)
    return problems.Problem(F, u, [wall], [old])


def solve_under(problem, pc_type):
    solver = solver_for(problem)
    ksp = solver.krylov_solver
    ksp.setType("gmres")
    ksp.setTolerances(rtol=1e-8)
    ksp.getPC().setType(pc_type)
    return march(problem, lambda: solver.solve(problem.u) and solver.result)


def offer(monkeypatch, kind):
    """Only this candidate, and the user's solver at a price that makes it the last resort."""

    class LastResort(UserJacobian):
        def cost(self, *given):
            return super().cost(*given)._replace(set_up=1e12)

    monkeypatch.setattr(memory, "CANDIDATES", [kind, LastResort])


def operators(results):
    return {name for result in results for name in result.operators} - {"newton"}


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        (InexactJacobian, stiff),
        (IncompleteJacobian, stiff),
        (IncompleteJacobian, two_species),
        (MultigridJacobian, stiff),
        (MultigridJacobian, inclusions),
        (SplitJacobian, two_species),
    ],
)
def test_each_method_reaches_newtons_answer(monkeypatch, large, kind, build):
    offer(monkeypatch, kind)
    problem = build()
    assert operators(solve_under(problem, "bjacobi")) == {kind.name}
    assert_same_answer(problem.u, reference(build))
    assert not [name for name in PETSc.Options().getAll() if name.startswith("aa")]


@pytest.mark.parametrize("kind", [InexactJacobian, IncompleteJacobian])
def test_a_method_that_runs_out_of_iterations_gives_way(monkeypatch, retune, large, kind):
    offer(monkeypatch, kind)
    retune(krylov={"iterations": (2, 2)})
    problem = stiff()
    assert solve_under(problem, "bjacobi")[-1].operator == "jacobian"
    assert_same_answer(problem.u, reference(stiff))


@pytest.mark.parametrize("kind", [IncompleteJacobian, MultigridJacobian])
def test_empty_rows_on_one_rank_fail_the_solve_on_all_and_no_later_one(monkeypatch, large, kind):
    offer(monkeypatch, kind)
    problem = stiff()
    u, v = problem.u, ufl.TestFunction(problem.u.function_space)
    k = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.hypot(x[0] - 0.8, x[1] - 0.8) > 0.07)
    problem.F = (k * (u * v + (1 + u**2) * inner(grad(u), grad(v))) - v) * dx
    with pytest.raises(RuntimeError, match="linear solve failed"):
        solve_under(problem, "bjacobi")
    offer(monkeypatch, MultigridJacobian)
    assert operators(solve_under(stiff(), "bjacobi")) == {MultigridJacobian.name}


def test_a_script_that_needs_multigrid_gets_no_method_of_one_level(large):
    problem = inclusions()
    assert not operators(solve_under(problem, "gamg")) & {
        InexactJacobian.name,
        "incomplete jacobian",
    }
    assert_same_answer(problem.u, reference(inclusions))


def test_a_hierarchy_serves_several_jacobians(monkeypatch, large):
    monkeypatch.setattr(memory, "CANDIDATES", [UserJacobian])
    set_ups, book = [], KspCosts.book_set_up
    monkeypatch.setattr(KspCosts, "book_set_up", lambda costs: set_ups.append(book(costs)))
    build = partial(problems.diffusion, 1.0, n=24)
    problem = build()
    results = solve_under(problem, "gamg")
    assert 0 < len(set_ups) < sum(result.jacobian_assemblies for result in results)
    assert_same_answer(problem.u, reference(build), 1e-6)  # where the script's Newton stops


def test_only_a_tight_solve_can_show_that_digits_are_cheap():
    difficulty = Difficulty()
    assert difficulty.per_digit(10) == 10
    difficulty.book(2, 0.1)
    assert difficulty.per_digit(10) == 10
    difficulty.book(41, 0.1)
    assert difficulty.per_digit(10) == pytest.approx(40)
    difficulty.book(24, 1e-5)
    assert difficulty.per_digit(10) == pytest.approx(5)
    assert difficulty.per_digit(20) == pytest.approx(10)
