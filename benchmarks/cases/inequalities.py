"""Unknowns with bounds, under PETSc's solvers for variational inequalities."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from . import Case, Script, Setup
from .parts import FULL_STEPS, MUMPS, everywhere, follows, held, plane, tolerances

_ACTIVE_SET = {"snes_type": "vinewtonrsls", "snes_max_it": 200} | FULL_STEPS
_PETSC_LU = {"ksp_type": "preonly", "pc_type": "lu"}


def _constant(V: fem.FunctionSpace, value: float) -> fem.Function:
    function = fem.Function(V)
    function.x.array[:] = value
    return function


def obstacle(setup: Setup) -> Case:
    """A soap film is pressed ever harder onto a bump."""
    n = setup.cells(24, 128)
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 1))
    u, v, load = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    F = (inner(grad(u), grad(v)) / ufl.sqrt(1 + inner(grad(u), grad(u))) + load * v) * dx
    bump = fem.Function(V)
    bump.interpolate(lambda x: -0.01 - 0.4 * ((x[0] - 0.45) ** 2 + (x[1] - 0.5) ** 2))
    case = Case(u, F, [held(V, everywhere)], [], 1.0, setup.steps or 3, n)
    case.set_time, case.bounds = follows(load, lambda t: 0.6 * t), (bump, _constant(V, np.inf))
    case.script = Script(MUMPS | _ACTIVE_SET | tolerances(1e-9, 1e-11))
    return case


def signorini(setup: Setup) -> Case:
    """A neo-Hookean block is pushed onto a rigid cylinder."""
    n = setup.cells(12, 64)
    domain = mesh.create_rectangle(setup.comm, [[-1, 0], [1, 1]], [2 * n, n])
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u, push = fem.Function(V, name="u"), fem.Constant(domain, np.zeros(2))
    deformation = ufl.Identity(2) + grad(u)
    volume = ufl.ln(ufl.det(deformation))
    energy = (inner(deformation, deformation) / 2 - volume + volume**2) * dx
    floor = fem.Function(V)
    floor.interpolate(lambda x: [0 * x[0] - 10, np.where(x[1] < 1e-12, -0.2 * x[0] ** 2, -10)])
    F = ufl.derivative(energy, u, ufl.TestFunction(V))
    case = Case(u, F, [held(V, plane(1, 1), push)], [], 1.0, setup.steps or 3, n)
    case.set_time = follows(push, lambda t: [0, -0.008 * t])
    case.bounds = floor, _constant(V, np.inf)
    case.script = Script(MUMPS | _ACTIVE_SET | tolerances(1e-9, 1e-11))
    return case


def double_obstacle(setup: Setup) -> Case:
    """Allen-Cahn with the double-obstacle potential. Only a thin interface is off the bounds."""
    n, dt = setup.cells(32, 160), setup.dt or 4e-4
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 1))
    u, v, width = fem.Function(V, name="u"), ufl.TestFunction(V), 0.03

    def flower(x: np.ndarray) -> np.ndarray:
        z = x[0] - 0.5 + 1j * (x[1] - 0.5)
        distance = 0.3 + 0.06 * np.cos(5 * np.angle(z)) - np.abs(z)
        return np.sin(np.clip(distance / width, -np.pi / 2, np.pi / 2))

    u.interpolate(flower)
    old = u.copy()
    F = ((u - old) / dt * v + inner(grad(u), grad(v)) - u / width**2 * v) * dx
    case = Case(u, F, [], [old], dt, setup.steps or setup.by_size(3, 10), n)
    case.bounds = _constant(V, -1), _constant(V, 1)
    case.script = Script(_PETSC_LU | _ACTIVE_SET | tolerances(1e-9, 1e-11))
    return case


def damage(setup: Setup) -> Case:
    """The damage half of AT1 fracture, behind a crack tip that moves. Damage never heals."""
    n = setup.cells(24, 140)
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 1))
    alpha, tip, length = fem.Function(V, name="alpha"), fem.Constant(domain, 0.0), 0.05
    old, x = alpha.copy(), ufl.SpatialCoordinate(domain)
    strain_energy = 0.5 / ((x[0] - tip) ** 2 + (x[1] - 0.5) ** 2 + 1e-3)
    crack = 3 / 8 * (alpha / length + length * inner(grad(alpha), grad(alpha)))
    energy = ((1 - alpha) ** 2 * strain_energy + crack) * dx(degree=2)
    F = ufl.derivative(energy, alpha, ufl.TestFunction(V))
    case = Case(alpha, F, [], [old], 1.0, setup.steps or setup.by_size(3, 8), n)
    case.set_time, case.bounds = follows(tip, lambda t: 0.08 * t), (old, _constant(V, 1))
    case.script = Script(MUMPS | _ACTIVE_SET | tolerances(1e-9, 1e-11))
    return case


def obstacle_semismooth(setup: Setup) -> Case:
    """The obstacle, under PETSc's semismooth Newton."""
    case = obstacle(setup)
    options = {"snes_type": "vinewtonssls", "snes_max_it": 200}
    case.script = Script(MUMPS | options | tolerances(1e-9, 1e-11))
    return case


CASES = {
    "obstacle": obstacle,
    "signorini": signorini,
    "double-obstacle": double_obstacle,
    "damage": damage,
    "obstacle-semismooth": obstacle_semismooth,
}
