"""Discontinuous and edge elements."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, curl, dS, grad, inner, jump

from . import Case, Script, Setup
from .parts import MUMPS, everywhere, follows, held, tolerances


def dg_burgers(setup: Setup) -> Case:
    """A bump steepens into a shock: DG1 with a Lax-Friedrichs flux and an interior penalty."""
    n, dt = setup.cells(8, 64), setup.dt or 5e-3
    domain = mesh.create_unit_square(setup.comm, n, n, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(domain, ("DG", 1))
    u, v, k = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(domain, dt)
    u.interpolate(lambda x: np.exp(-50 * ((x[0] - 0.35) ** 2 + (x[1] - 0.35) ** 2)))
    old, normal, h = u.copy(), ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    flux, viscosity = ufl.as_vector([1, 1]) * u**2 / 2, 3e-3
    speed = ufl.max_value(abs(u("+")), abs(u("-"))) * abs(normal[0] + normal[1])("+")
    F = ((u - old) / k * v + inner(viscosity * grad(u) - flux, grad(v))) * ufl.dx
    across = inner(avg(flux - viscosity * grad(u)), jump(v, normal))
    across -= viscosity * inner(jump(u, normal), avg(grad(v)))
    F += (across + (speed / 2 + 10 * viscosity / avg(h)) * jump(u) * jump(v)) * dS(degree=3)
    case = Case(u, F, [], [old], dt, setup.steps or setup.by_size(4, 40), n)
    # Block Jacobi is ILU on each rank.
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-8}
    case.script = Script(options | tolerances(1e-8, 1e-12))
    return case


def eddy_currents(setup: Setup) -> Case:
    """An iron core that saturates, inside a coil with alternating current: Nédélec elements."""
    n, dt = setup.cells(4, 12), setup.dt or 0.08
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    V = fem.functionspace(domain, ("N1curl", 1))
    A, old, v = fem.Function(V, name="A"), fem.Function(V), ufl.TestFunction(V)
    iron = fem.Function(fem.functionspace(domain, ("DG", 0)))
    iron.interpolate(lambda x: np.abs(x - 0.5).max(axis=0) < 0.25)
    k, current = fem.Constant(domain, dt), fem.Constant(domain, 0.0)
    x = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5] * 3)
    winding = ufl.exp(-(((x[0] ** 2 + x[1] ** 2 - 0.14) / 0.06) ** 2) - (x[2] / 0.3) ** 2)
    square = inner(curl(A), curl(A))
    reluctivity = 1 - 0.99 * iron / (1 + (square / 4) ** 2)
    F = (1e-3 + iron) * inner(A - old, v) / k + reluctivity * inner(curl(A), curl(v))
    F -= current * winding * (x[0] * v[1] - x[1] * v[0])
    steps = setup.steps or setup.by_size(3, 8)
    case = Case(A, F * ufl.dx(degree=2), [held(V, everywhere)], [old], dt, steps, n)
    case.set_time, case.is_symmetric = follows(current, lambda t: 40 * np.sin(2 * np.pi * t)), True
    case.script = Script(MUMPS | tolerances(1e-8, 1e-12))
    return case


CASES = {"dg-burgers": dg_burgers, "eddy-currents": eddy_currents}
EVERYDAY = {"dg-burgers": "check", "eddy-currents": "tuning"}
