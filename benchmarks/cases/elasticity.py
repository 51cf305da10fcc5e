"""A neo-Hookean cube, clamped on one face and set twisting."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from . import Case, Setup


def neo_hookean(setup: Setup) -> Case:
    """Vector P2 with ρ = μ = 1 and λ = 1.5, by backward differences."""
    n, dt = setup.cells(4, 14), setup.dt or 5e-3
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    V = fem.functionspace(domain, ("P", 2, (3,)))
    u, old, older = fem.Function(V, name="displacement"), fem.Function(V), fem.Function(V)
    older.interpolate(lambda x: dt * x[0] * np.array([0 * x[0], x[2] - 0.5, 0.5 - x[1]]))
    v, k, dx = ufl.TestFunction(V), fem.Constant(domain, dt), ufl.dx(degree=4)
    deformation = ufl.variable(ufl.Identity(3) + ufl.grad(u))
    dilation = ufl.ln(ufl.det(deformation))
    energy = (ufl.inner(deformation, deformation) - 3) / 2 - dilation + 0.75 * dilation**2
    F = ufl.inner(u - 2 * old + older, v) / k**2 * dx
    F += ufl.inner(ufl.diff(energy, deformation), ufl.grad(v)) * dx
    clamped = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(3), clamped, V)]
    operator = ufl.inner(ufl.TrialFunction(V), v) / k**2 * dx
    steps = setup.steps or setup.by_size(5, 20)
    return Case(u, F, bcs, [old, older], dt, steps, n, operator, is_symmetric=True)


CASES = {"neo-hookean": neo_hookean}
