"""Hyperelastic solids under load steps. Time is the share of the load, from 0 to 1."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

from . import Case, Script, Setup
from .parts import (
    FULL_STEPS,
    MUMPS,
    boundary,
    follows,
    held,
    mixed_space,
    plane,
    tolerances,
)


def neo_hookean(u: Any, shear: float, poisson: float) -> Any:
    """The first Piola stress."""
    deformation = ufl.Identity(len(u)) + grad(u)
    cofactor, lame = ufl.inv(deformation).T, 2 * shear * poisson / (1 - 2 * poisson)
    return shear * (deformation - cofactor) + lame * ufl.ln(ufl.det(deformation)) * cofactor


def _loading(setup: Setup, small: int, full: int) -> tuple[float, int]:
    """The step and the count. The small size takes the first steps of the full one."""
    return setup.dt or 1 / full, setup.steps or setup.by_size(small, full)


def slender_bending(setup: Setup) -> Case:
    """A Q2 cantilever, 25 times as long as it is thick, whose tip sinks by a third of that."""
    n = setup.cells(1, 4)
    corners = [[0.0, 0.0, 0.0], [25.0, 1.0, 1.0]]
    domain = mesh.create_box(setup.comm, corners, [6 * n, n, n], mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("P", 2, (3,)))
    u, v, load = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    F = inner(neo_hookean(u, 4e3, 0.3), grad(v)) * ufl.dx(degree=4)
    F += load * v[2] * boundary(domain, plane(0, 25))
    case = Case(u, F, [held(V, plane(0, 0))], [], *_loading(setup, 2, 4), n, is_symmetric=True)
    case.set_time = follows(load, lambda t: 1.6 * t)
    case.script = Script(
        MUMPS, {"rtol": 1e-8, "atol": 1e-8, "convergence_criterion": "incremental"}
    )
    return case


def rubber_block(setup: Setup) -> Case:
    """A bonded cube with K = 5000 μ in P2/P1, squeezed by a fifth and sheared by a half."""
    n = setup.cells(2, 5)
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    W = mixed_space(domain, (2, (3,)), (1, ()))
    w, top = fem.Function(W, name="w"), fem.Function(W.sub(0).collapse()[0])
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    deformation = ufl.Identity(3) + grad(u)
    volume, cofactor = ufl.det(deformation), ufl.inv(deformation).T
    stress = volume ** (-2 / 3) * (deformation - inner(deformation, deformation) / 3 * cofactor)
    F = inner(stress - p * volume * cofactor, grad(v)) - (volume - 1 + p / 5e3) * q
    bcs = [held(W.sub(0), plane(2, 0)), held(W.sub(0), plane(2, 1), top)]

    def set_time(time: float) -> None:
        top.x.array.reshape(-1, 3)[:] = 0.5 * time, 0, -0.2 * time

    case = Case(w, F * ufl.dx(degree=4), bcs, [], *_loading(setup, 3, 20), n, set_time=set_time)
    case.script, case.is_saddle_point = Script(MUMPS | FULL_STEPS | tolerances(1e-8, 1e-8)), True
    return case


def rubber_torsion(setup: Setup) -> Case:
    """A Q2 bar with ν = 0.49, twisted by a quarter turn."""
    n = setup.cells(1, 3)
    corners = [[-0.5, -0.5, 0.0], [0.5, 0.5, 3.0]]
    domain = mesh.create_box(setup.comm, corners, [n, n, 3 * n], mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("P", 2, (3,)))
    u, v, top = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Function(V)
    F = inner(neo_hookean(u, 1.0, 0.49), grad(v)) * ufl.dx(degree=4)
    x, y, _ = V.tabulate_dof_coordinates().T

    def set_time(time: float) -> None:
        shift = (x + 1j * y) * (np.exp(0.5j * np.pi * time) - 1)
        top.x.array[0::3], top.x.array[1::3] = shift.real, shift.imag

    bcs = [held(V, plane(2, 0)), held(V, plane(2, 3), top)]
    case = Case(u, F, bcs, [], *_loading(setup, 3, 15), n, is_symmetric=True, set_time=set_time)
    case.script = Script(MUMPS | FULL_STEPS | tolerances(1e-8, 1e-10))
    return case


def indentation(setup: Setup) -> Case:
    """A rigid cylinder pressed into a block and lifted half way, with penalty contact."""
    n = setup.cells(6, 32)
    corners = [[-1.0, 0.0], [1.0, 1.0]]
    domain = mesh.create_rectangle(setup.comm, corners, [2 * n, n], mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("P", 1, (2,)))
    u, v, depth = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain)
    overlap = ufl.max_value(u[1] + depth - (x[0] + u[0]) ** 2 / 2, 0)
    F = inner(neo_hookean(u, 1.0, 0.3), grad(v)) * ufl.dx(degree=2)
    F += 5e2 * overlap * (v[1] - (x[0] + u[0]) * v[0]) * boundary(domain, plane(1, 1))(degree=2)
    case = Case(u, F, [held(V, plane(1, 0))], [], *_loading(setup, 4, 30), n, is_symmetric=True)
    case.set_time = follows(depth, lambda t: 0.15 * min(t, 4 / 3 - t))
    case.script = Script(MUMPS | tolerances(1e-8, 1e-10))
    return case


CASES = {
    "slender-bending": slender_bending,
    "rubber-block": rubber_block,
    "rubber-torsion": rubber_torsion,
    "indentation": indentation,
}
EVERYDAY = dict.fromkeys(CASES, "tuning") | {"rubber-torsion": "check"}
