"""A kept factor of the user's, where the Jacobian is singular."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem

from support import problems
from support.drivers import by_solver, field_differences, reference, solver_for

pytestmark = pytest.mark.real


def test_a_pressure_that_is_not_pinned_costs_no_more_jacobians(large):
    floating, pinned = (problems.driven_cavity(16, pins) for pins in (False, True))
    counts = [
        sum(result.jacobian_assemblies for result in by_solver(problem, implicit="jacobian"))
        for problem in (floating, pinned)
    ]
    assert counts[0] <= counts[1]
    expected = reference(partial(problems.driven_cavity, 16, pins_pressure=True))
    assert max(field_differences(floating.u, expected)[:2]) < 1e-7


@pytest.mark.parametrize("spring", [1e-6, 1e-9])
def test_a_soft_mode_is_not_taken_for_a_null_vector(spring, large):
    def held_by_a_spring():
        V = fem.functionspace(problems.square(), ("P", 1))
        u, v = fem.Function(V), ufl.TestFunction(V)
        weak = problems.constant(V.mesh, spring) * (u + u**3 - 2) * v
        return problems.Problem((ufl.inner(ufl.grad(u), ufl.grad(v)) + weak) * ufl.dx, u, [], [])

    problem = held_by_a_spring()
    solver = solver_for(problem, implicit="jacobian")
    solver.convergence_criterion, solver.rtol, solver.atol = "incremental", 1e-4, 0.0
    solver.solve(problem.u)
    np.testing.assert_allclose(problem.u.x.array, 1, atol=1e-3)
