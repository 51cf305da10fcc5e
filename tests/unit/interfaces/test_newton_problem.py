"""Our `NewtonSolverNonlinearProblem`, against DOLFINx's."""

import inspect

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.nls.petsc import NewtonSolver

from dolfinx_aa import AndersonImplicitizedSolver, NewtonSolverNonlinearProblem, compat
from support.assembly import RANKS, require_equal
from support.drivers import assert_same_answer, march, reference
from support.problems import diffusion, moving_boundary_values


def test_it_takes_the_same_arguments():
    ours, stock = map(inspect.signature, (NewtonSolverNonlinearProblem, compat.NewtonProblem))
    assert list(ours.parameters) == list(stock.parameters)
    with pytest.raises(TypeError, match="u must be a dolfinx.fem.Function"):
        NewtonSolverNonlinearProblem(diffusion().F, None)


@pytest.mark.parametrize("has_bcs", [True, False])
def test_it_assembles_the_same_off_the_dirichlet_data(has_bcs):
    case, found = moving_boundary_values(), []
    case.before_step(3)
    x = case.u.x.petsc_vec
    for kind in (NewtonSolverNonlinearProblem, compat.NewtonProblem):
        problem = kind(case.F, case.u, *[case.bcs] * has_bcs)
        b, A = compat.create_vector(problem.L), fem.petsc.create_matrix(problem.a)
        for _ in range(2):  # neither adds to what was there
            problem.form(x), problem.F(x, b), problem.J(x, A)
        found.append((b.array.copy(), A))
    np.testing.assert_array_equal(found[0][0], found[1][0])
    require_equal(found[0][1], found[1][1])


class Counting(NewtonSolverNonlinearProblem):
    calls = 0

    def F(self, x, b):
        self.calls += 1
        super().F(x, b)


@pytest.mark.parametrize("kind", [NewtonSolverNonlinearProblem, Counting])
def test_it_is_fused_and_an_override_is_called(kind):
    case = diffusion()
    problem = kind(case.F, case.u, case.bcs)
    solver = AndersonImplicitizedSolver(RANKS.comm, problem)
    march(case, lambda: solver.solve(case.u))
    assert_same_answer(case.u, reference(diffusion))
    assert solver.result.evaluator == ("fused" if case.u.x.array.dtype == float else "stock")
    assert (solver._callbacks(case.u).forms is None) == (kind is Counting)
    assert kind is not Counting or problem.calls >= 2 * case.steps


def test_newton_solver_takes_it():
    case = diffusion()
    solver = NewtonSolver(RANKS.comm, NewtonSolverNonlinearProblem(case.F, case.u, case.bcs))
    march(case, lambda: solver.solve(case.u))
    assert_same_answer(case.u, reference(diffusion))
