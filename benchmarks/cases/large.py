"""Problems of the size at which users' hours go. Time is the share of the load in a solid."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner

from . import Case, Script, Setup
from .flow import channel_flow
from .geometries import Cube, Wing
from .parts import FULL_STEPS, MUMPS, boundary, follows, held, mixed_space, plane, tolerances
from .rubber import neo_hookean, rubber_block, slender_bending

_BOOMERAMG = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}


def wing(setup: Setup) -> Case:
    """The airfoil in 3D, in stabilised P1/P1 under ILU, as the inflow rises from rest."""
    resolution = setup.resolution or setup.by_size(0.1, 0.55)
    geometry = Wing(resolution=resolution, layers=max(round(16 * resolution), 2))
    tagged, walls, dt = geometry.load(setup.comm), geometry.channel[2:], setup.dt or 0.01
    case = channel_flow(tagged, walls, lambda t: 2 * np.tanh(20 * t), dt, 2.0, 1 / geometry.span)
    options = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-5}
    options |= {"pc_type": "bjacobi"} | FULL_STEPS | tolerances(1e-8, 1e-12)
    steps = setup.steps or setup.by_size(2, 3)
    return replace(case, steps=steps, resolution=resolution, script=Script(options))


def sagging_block(setup: Setup) -> Case:
    """A soft P2 cube on an unstructured mesh hangs from a wall, under GAMG with rigid modes."""
    n = setup.cells(3, 17)
    domain = Cube(n, structured=False).load(setup.comm).mesh
    V = fem.functionspace(domain, ("P", 2, (3,)))
    u, v, weight = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    F = (inner(neo_hookean(u, 1.0, 0.35), grad(v)) + weight * v[2]) * ufl.dx(degree=4)
    case = Case(u, F, [held(V, plane(0, 0))], [], setup.dt or 0.25, setup.steps or 2, n)
    case.set_time, case.is_symmetric = follows(weight, lambda t: 0.4 * t), True
    options = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "gamg"} | tolerances(1e-8, 1e-12)
    case.script = Script(options, has_rigid_modes=True)
    return case


def slender_large(setup: Setup) -> Case:
    """The first load step of `slender-bending`, on a fine mesh."""
    return slender_bending(replace(setup, resolution=setup.cells(1, 8), steps=setup.steps or 1))


def rubber_large(setup: Setup) -> Case:
    """The first load steps of `rubber-block`, on a fine mesh."""
    case = rubber_block(replace(setup, resolution=setup.cells(3, 13), steps=setup.steps or 2))
    return replace(case, is_symmetric=True)


def _lid(x: np.ndarray) -> np.ndarray:
    speed = 16 * plane(2, 1)(x) * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    return np.array([speed, 0 * speed, 0 * speed])


def _closed_sides(x: np.ndarray) -> np.ndarray:
    """All of the cube's but that at y = 1, which fixes the pressure."""
    return np.isclose(x[[0, 2]] * (1 - x[[0, 2]]), 0).any(axis=0) | plane(1, 0)(x)


def cavity_mumps(setup: Setup) -> Case:
    """Taylor-Hood in a mixed space, on an unstructured cube whose lid starts at Re = 100."""
    n, dt = setup.cells(3, 14), setup.dt or 0.1
    domain = Cube(n, structured=False).load(setup.comm).mesh
    W = mixed_space(domain, (2, (3,)), (1, ()))
    w, old, lid = (
        fem.Function(W, name="flow"),
        fem.Function(W),
        fem.Function(W.sub(0).collapse()[0]),
    )
    lid.interpolate(_lid)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    F = inner((u - ufl.split(old)[0]) / dt + grad(u) * u, v) + 0.01 * inner(grad(u), grad(v))
    F = (F - p * div(v) - div(u) * q) * ufl.dx(degree=5)
    case = Case(w, F, [held(W.sub(0), _closed_sides, lid)], [old], dt, setup.steps or 2, n)
    return replace(case, is_saddle_point=True, script=Script(MUMPS | tolerances(1e-8, 1e-12)))


def cavity_schur(setup: Setup) -> Case:
    """A more viscous flow of that kind in nested blocks, under a Schur split with a mass matrix."""
    n, dt, viscosity = setup.cells(3, 16), setup.dt or 0.5, 0.05
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    V, Q = fem.functionspace(domain, ("P", 2, (3,))), fem.functionspace(domain, ("P", 1))
    u, p, old, lid = (
        fem.Function(V, name="u"),
        fem.Function(Q, name="p"),
        *map(fem.Function, (V, V)),
    )
    lid.interpolate(_lid)
    v, q, dx = ufl.TestFunction(V), ufl.TestFunction(Q), ufl.dx(degree=5)
    momentum = inner((u - old) / dt + grad(u) * u, v) + viscosity * inner(grad(u), grad(v))
    F = [(momentum - p * div(v)) * dx, -div(u) * q * dx]
    J = [[ufl.derivative(row, w) for w in (u, p)] for row in F]
    J[1][1] = None
    P = [J[0], [None, -ufl.TrialFunction(Q) * q / viscosity * dx]]

    def after_step() -> None:
        old.x.array[:] = u.x.array

    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-5, "ksp_gmres_restart": 100}
    options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {"pc_fieldsplit_schur_fact_type": "upper", "pc_fieldsplit_schur_precondition": "a11"}
    options |= {f"fieldsplit_u_0_{key}": value for key, value in _BOOMERAMG.items()}
    options |= {"fieldsplit_u_0_ksp_type": "preonly", "fieldsplit_p_1_ksp_type": "preonly"}
    options |= {"fieldsplit_p_1_pc_type": "jacobi"} | tolerances(1e-8, 1e-12)
    case = Case([u, p], F, [held(V, _closed_sides, lid)], [], dt, setup.steps or 2, n, J=J)
    case.after_step, case.memory, case.is_saddle_point = after_step, [old], True
    return replace(case, script=Script(options, preconditioner=P, kind="nest"))


def steep_heat(setup: Setup) -> Case:
    """A cube is heated through one face, and conducts twenty times better once it is hot."""
    n, dt = setup.cells(8, 64), setup.dt or 0.01
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    V = fem.functionspace(domain, ("P", 1))
    T, old, v = fem.Function(V, name="T"), fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)
    F = ((T - old) / dt * v + ufl.exp(3 * T) * inner(grad(T), grad(v))) * ufl.dx(degree=2)
    F -= 40 * x[1] * (1 - x[2] ** 2) * (1 - T) * v * boundary(domain, plane(0, 0))(degree=3)
    case = Case(T, F, [held(V, plane(0, 1))], [old], dt, setup.steps or 3, n)
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-6} | _BOOMERAMG | tolerances(1e-8, 1e-12)
    return replace(case, script=Script(options))


def phase_field(setup: Setup) -> Case:
    """Allen-Cahn in 2D, with interfaces some twenty cells wide, under BoomerAMG."""
    n, dt = setup.cells(32, 1420), setup.dt or 0.3
    domain = mesh.create_unit_square(setup.comm, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("P", 1))
    phase, v, width = fem.Function(V, name="phase"), ufl.TestFunction(V), 6 / n
    phase.interpolate(lambda x: np.tanh(3 * np.cos(23 * x[0]) * np.cos(17 * x[1] + 5 * x[0] ** 2)))
    old = phase.copy()
    F = ((phase - old) / dt + phase**3 - phase) * v + width**2 * inner(grad(phase), grad(v))
    case = Case(phase, F * ufl.dx(degree=4), [], [old], dt, setup.steps or 3, n, is_symmetric=True)
    options = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "hypre"} | tolerances(1e-8, 1e-14)
    return replace(case, script=Script(options))


CASES = {
    "wing": wing,
    "sagging-block": sagging_block,
    "slender-large": slender_large,
    "rubber-large": rubber_large,
    "cavity-mumps": cavity_mumps,
    "cavity-schur": cavity_schur,
    "steep-heat": steep_heat,
    "phase-field": phase_field,
}
LARGE = CASES
