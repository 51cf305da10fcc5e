"""Two fields in a mixed space."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from . import Case, Setup
from .diffusion import noise


def _pair(domain: Any, first: Any, second: Any) -> tuple[Any, Any]:
    element = basix.ufl.element("P", domain.basix_cell(), 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    w = fem.Function(W, name="w")
    w.sub(0).interpolate(first)
    w.sub(1).interpolate(second)
    return w, w.copy()


def brusselator(setup: Setup) -> Case:
    """Reaction and diffusion in 3D, with A = 1 and B = 3."""
    n, dt = setup.cells(8, 32), setup.dt or 0.02
    domain = mesh.create_unit_cube(setup.comm, n, n, n)
    w, old = _pair(domain, lambda x: 1 + 0.5 * np.cos(np.pi * x).prod(0), lambda x: 3 - x[0] * x[1])
    (a, b), (p, q), k = ufl.split(w), ufl.TestFunctions(w.function_space), fem.Constant(domain, dt)
    test = ufl.as_vector([p, q])
    F = (
        inner(w - old, test) * dx
        + k * (0.01 * inner(grad(a), grad(p)) + 0.05 * inner(grad(b), grad(q))) * dx
    )
    F -= k * ((1 - 4 * a + a**2 * b) * p + (3 * a - a**2 * b) * q) * dx
    operator = inner(ufl.TrialFunction(w.function_space), test) * dx
    return Case(w, F, [], [old], dt, setup.steps or setup.by_size(5, 20), n, operator)


def cahn_hilliard(setup: Setup) -> Case:
    """Spinodal decomposition in 2D, with the parameters of DOLFINx's demo."""
    n, dt = setup.cells(32, 96), setup.dt or 5e-6
    domain = mesh.create_unit_square(setup.comm, n, n)
    w, old = _pair(domain, lambda x: 0.63 + 0.02 * (0.5 - noise(x)), lambda x: 0 * x[0])
    (c, mu), (c_old, mu_old) = ufl.split(w), ufl.split(old)
    (q, v), k = ufl.TestFunctions(w.function_space), fem.Constant(domain, dt)
    F = (c - c_old) * q * dx + k * inner(grad(mu + mu_old) / 2, grad(q)) * dx
    F += (mu - 200 * c * (1 - c) * (1 - 2 * c)) * v * dx - 1e-2 * inner(grad(c), grad(v)) * dx
    steps = setup.steps or setup.by_size(5, 50)
    return Case(w, F, [], [old], dt, steps, n, stop_on="incremental", is_saddle_point=True)


CASES = {"brusselator": brusselator, "cahn-hilliard": cahn_hilliard}
