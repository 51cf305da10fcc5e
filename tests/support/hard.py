"""A problem with a root that Newton misses."""

import ufl
from dolfinx import fem

from support import problems
from support.drivers import tight_newton


def ignition(heat=9.0, wall=0.0):
    """Beyond heat = 8.2, only the burning state exists."""
    V = fem.functionspace(problems.square(8), ("P", 1))
    u, v = problems.states(V, None, 1)
    heat, wall = problems.constant(V.mesh, heat), problems.constant(V.mesh, wall)
    source = heat * ufl.exp(u / (1 + 0.15 * u))
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx(degree=2)
    return problems.Problem(F, u, [fem.dirichletbc(wall, problems.dofs_where(V), V)], steps=1)


def burning(**keywords):
    """DOLFINx's Newton finds it from a hot guess."""
    problem = ignition(**keywords)
    problem.u.x.array[:] = 500
    tight_newton(problem)()
    return problem.u
