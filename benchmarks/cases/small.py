"""Problems so small that any cost of a call or of setting up shows."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from . import Case, Script, Setup
from .parts import FULL_STEPS, MUMPS, everywhere, held, mixed_space, tolerances


def aggregation(setup: Setup) -> Case:
    """Cells gather into peaks along their own signal: Keller and Segel's model, in 1D."""
    n, dt = setup.cells(20, 100), setup.dt or 0.01
    domain = mesh.create_interval(setup.comm, n, [0, 10])
    W = mixed_space(domain, (1, ()), (1, ()))
    w, k = fem.Function(W, name="w"), fem.Constant(domain, dt)
    w.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    w.sub(1).interpolate(lambda x: 1 + 0.1 * np.exp(-(x[0] ** 2)))
    old, (cells, signal), (v, q) = w.copy(), ufl.split(w), ufl.TestFunctions(W)
    F = ((cells - old[0]) / k - cells * (1 - cells)) * v
    F += (0.2 * cells.dx(0) - 3 * cells * signal.dx(0)) * v.dx(0)
    F += ((signal - old[1]) / k + signal - cells) * q + signal.dx(0) * q.dx(0)
    case = Case(w, F * dx, [], [old], dt, setup.steps or setup.by_size(10, 3000), n)
    case.script = Script({"ksp_type": "preonly", "pc_type": "lu"}, {"rtol": 1e-8})
    return case


def flame(setup: Setup) -> Case:
    """A premixed flame with Arrhenius kinetics runs into cold gas, in 1D."""
    n, dt = setup.cells(80, 500), setup.dt or 0.01
    domain = mesh.create_interval(setup.comm, n, [0, 40])
    W = mixed_space(domain, (1, ()), (1, ()))
    w, k = fem.Function(W, name="w"), fem.Constant(domain, dt)
    w.sub(0).interpolate(lambda x: np.minimum(np.exp(4 - x[0]), 1))
    w.sub(1).interpolate(lambda x: 1 - np.minimum(np.exp(2 * (4 - x[0])), 1))
    old, (T, fuel), (v, q) = w.copy(), ufl.split(w), ufl.TestFunctions(W)
    burning = 25 * fuel * ufl.exp(10 * (T - 1) / (1 + 0.8 * (T - 1)))
    F = ((T - old[0]) / k - burning) * v + T.dx(0) * v.dx(0)
    F += ((fuel - old[1]) / k + burning) * q + 0.5 * fuel.dx(0) * q.dx(0)
    case = Case(w, F * dx(degree=3), [], [old], dt, setup.steps or setup.by_size(10, 2000), n)
    case.script = Script(MUMPS | FULL_STEPS | tolerances(1e-8, 1e-10))
    return case


def soap_film(setup: Setup) -> Case:
    """The minimal surface on a wavy frame, in one solve with a line search."""
    n = setup.cells(8, 48)
    V = fem.functionspace(mesh.create_unit_square(setup.comm, n, n), ("P", 1))
    u, v, frame = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Function(V)
    frame.interpolate(lambda x: 0.3 * np.sin(2 * np.pi * (x[0] + x[1])))
    F = inner(grad(u), grad(v)) / ufl.sqrt(1 + inner(grad(u), grad(u))) * dx
    case = Case(u, F, [held(V, everywhere, frame)], [], 0.0, 1, n, is_symmetric=True)
    case.script = Script(MUMPS | tolerances(1e-8, 1e-10))
    return case


CASES = {"aggregation": aggregation, "flame": flame, "soap-film": soap_film}
EVERYDAY = dict.fromkeys(CASES, "tuning") | {"flame": "check"}
