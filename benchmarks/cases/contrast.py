"""Coefficients that are 10⁴ apart, under algebraic multigrid."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from . import Case, Script, Setup
from .diffusion import noise
from .parts import boundary, held, plane, tolerances


def inclusions_hypre(setup: Setup) -> Case:
    """A cube with 27 conducting spheres is heated on one face, and radiates from the other."""
    n, dt = setup.cells(6, 45), setup.dt or 0.05
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    V = fem.functionspace(domain, ("P", 1))
    T, v, k = fem.Function(V, name="T"), ufl.TestFunction(V), fem.Constant(domain, dt)
    T.x.array[:] = 1
    old, material = T.copy(), fem.Function(fem.functionspace(domain, ("DG", 0)))
    material.interpolate(lambda x: 1e4 ** (np.linalg.norm(3 * x % 1 - 0.5, axis=0) < 0.33))
    F = ((T - old) / k * v + material * (1 + T) / 2 * inner(grad(T), grad(v))) * dx(degree=2)
    F += (T**4 - 1) * v * boundary(domain, plane(0, 1))
    bcs = [held(V, plane(0, 0), fem.Constant(domain, 2.0))]
    case = Case(T, F, bcs, [old], dt, setup.steps or 2, n)
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "pc_type": "hypre"}
    options |= {"pc_hypre_type": "boomeramg", "pc_hypre_boomeramg_strong_threshold": 0.5}
    case.script = Script(options, {"rtol": 1e-6, "convergence_criterion": "incremental"})
    return case


def reservoir_gamg(setup: Setup) -> Case:
    """A well draws gas from blocks of sand and shale. The gas's density follows its pressure."""
    n, dt = setup.cells(16, 256), setup.dt or 0.02
    domain = mesh.create_unit_square(setup.comm, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("P", 1))
    p, v, k = fem.Function(V, name="p"), ufl.TestFunction(V), fem.Constant(domain, dt)
    p.x.array[:] = 1
    old, permeability = p.copy(), fem.Function(fem.functionspace(domain, ("DG", 0)))
    permeability.interpolate(lambda x: 1e-4 ** (noise(np.floor(x * [[8], [16], [0]])) < 0.3))
    F = ((p - old) / k * v + permeability * p * inner(grad(p), grad(v))) * dx(degree=3)
    F += 20 * (p**2 - 0.3**2) * v * boundary(domain, plane(0, 0))
    case = Case(p, F, [], [old], dt, setup.steps or setup.by_size(2, 6), n)
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "pc_type": "gamg"}
    case.script = Script(options | tolerances(1e-8, 1e-12))
    return case


CASES = {"inclusions-hypre": inclusions_hypre, "reservoir-gamg": reservoir_gamg}
EVERYDAY = {"inclusions-hypre": "tuning", "reservoir-gamg": "check"}
