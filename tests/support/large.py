"""Small problems of the kinds that large ones are, and a way to send them down those paths."""

from contextlib import contextmanager
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.nls.petsc import NewtonSolver
from ufl import div, grad, inner

from dolfinx_aa import linear, tuning
from dolfinx_aa.nonlinear import memory
from support import problems
from support.drivers import march, newton_problem
from support.scalar import tuned

COMM = MPI.COMM_WORLD


@contextmanager
def taking_the_large_paths(name):
    """Solvers first used in this block choose this linear solver over the user's."""
    (kind,) = [each for each in linear.CANDIDATES if each.name == name]
    cost = kind.cost

    def for_nothing(self, problem, costs, traits):
        price = cost(self, problem, costs, traits)
        dear = 100 * (price.linear_iteration + costs.product) if price else 0
        return price and price._replace(set_up=costs.assembly + dear * (not self.is_iterative))

    def dearly(self, problem, costs, traits, cost=linear.UserJacobian.cost):
        price = cost(self, problem, costs, traits)
        return price._replace(set_up=price.set_up + 1e12)

    limits = tuned(multigrid={"fewest_unknowns": 0}, factor={"large": 0})
    with (
        patch.object(memory, "CANDIDATES", list(dict.fromkeys([kind, linear.UserJacobian]))),
        patch.object(linear.UserJacobian, "cost", dearly),
        patch.object(kind, "cost", for_nothing),
        patch("dolfinx_aa.policy.rules.for_newton_alone", return_value=None),
        patch.object(tuning, "DEFAULT", limits),
    ):
        yield


def newtons_counts(build):
    problem = build()
    solver = NewtonSolver(problem.u.function_space.mesh.comm, newton_problem(problem))
    solver.krylov_solver.getPC().setFactorSolverType("mumps")
    for name, value in problem.settings.items():
        setattr(solver, name, value)
    return march(problem, lambda: solver.solve(problem.u)[0])


def solid(unit=1.0, domain=None):
    """A P2 block that sags, with a spring on its boundary."""
    domain = domain or mesh.create_unit_cube(COMM, 3, 2, 2)
    V = fem.functionspace(domain, ("P", 2, (domain.geometry.dim,)))
    u, v, load = fem.Function(V), ufl.TestFunction(V), problems.constant(domain, 0.0)
    stress = 2 * ufl.sym(grad(u)) * (1 + inner(grad(u), grad(u))) + div(u) * ufl.Identity(len(u))
    scale = problems.constant(domain, unit)
    F = scale * (inner(stress, grad(v)) + load * v[1]) * ufl.dx(degree=2)
    F += scale * 0.1 * inner(u, v) * ufl.ds
    wall = fem.dirichletbc(fem.Function(V), problems.dofs_where(V, problems.left))

    def before_step(step):
        load.value = 0.15 * (step + 1)

    settings = {"convergence_criterion": "incremental"}
    return problems.Problem(F, u, [wall], before_step=before_step, steps=3, settings=settings)


def stabilised_flow(domain=None):
    """P1/P1 under a lid, with a free constant in the pressure but for a slight compressibility."""
    domain = domain or problems.square(10)
    W = problems.mixed_space(domain, (1, (2,)), (1, ()))
    w, old, _ = problems.states(W, None)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    acceleration = (u - ufl.split(old)[0]) / 0.1 + grad(u) * u
    F = inner(acceleration, v) + 0.02 * inner(grad(u), grad(v)) - p * div(v) + div(u) * q
    F += 0.02 * inner(acceleration + grad(p), grad(q)) + 1e-3 * p * q
    lid = fem.Function(V := W.sub(0).collapse()[0])
    lid.interpolate(lambda x: np.array([np.isclose(x[1], 1) * 4 * x[0] * (1 - x[0]), 0 * x[0]]))
    walls = fem.dirichletbc(lid, problems.dofs_where((W.sub(0), V)), W.sub(0))
    return problems.Problem(F * ufl.dx(degree=2), w, [walls], [old], steps=3)
