"""Coupled fields, coupled meshes, and a law that is computed outside the form."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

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


def consolidation(setup: Setup) -> Case:
    """Biot's equations under a strip footing, in SI units. They are linear."""
    n, dt = setup.cells(6, 36), setup.dt or 200.0
    domain = mesh.create_rectangle(setup.comm, [[0.0, 0.0], [6.0, 6.0]], [n, n])
    W = mixed_space(domain, (2, (2,)), (1, ()))
    w, old, k = fem.Function(W, name="w"), fem.Function(W), fem.Constant(domain, dt)
    (u, p), (u_old, p_old), (v, q) = ufl.split(w), ufl.split(old), ufl.TestFunctions(W)
    load = fem.Constant(domain, 0.0)
    F = (8e6 * inner(ufl.sym(grad(u)), grad(v)) + (6e6 * div(u) - p) * div(v)) * dx
    F -= ((div(u - u_old) + 2e-10 * (p - p_old)) * q + k * 1e-10 * inner(grad(p), grad(q))) * dx
    F += load * v[1] * boundary(domain, lambda x: plane(1, 6)(x) & (x[0] < 2 + 1e-9))
    bcs = [held(W.sub(0), plane(1, 0)), held(W.sub(1), plane(1, 6))]
    bcs += [held(W.sub(0).sub(0), plane(0, side)) for side in (0, 6)]
    case = Case(w, F, bcs, [old], dt, setup.steps or setup.by_size(4, 50), n, is_saddle_point=True)
    case.set_time = follows(load, lambda t: 1e5 * min(t / 2e3, 1))
    case.script = Script(MUMPS | tolerances(1e-8, 1e-8))
    return case


def two_materials(setup: Setup) -> Case:
    """A gas crosses from a metal into a melt, each on a submesh. At the joint, c₂ tends to c₁²."""
    n, dt = setup.cells(4, 14, multiple=2), setup.dt or 0.01
    box = mesh.create_unit_cube(setup.comm, n, n, n, ghost_mode=mesh.GhostMode.shared_facet)
    cells = box.topology.index_map(3)
    every = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    side = (mesh.compute_midpoints(box, 3, every)[:, 0] > 0.5).astype(np.int32)
    halves = [mesh.create_submesh(box, 3, every[side == i])[:2] for i in range(2)]
    spaces = [fem.functionspace(half, ("P", 1)) for half, _ in halves]
    (a, b), olds = [fem.Function(V, name="c") for V in spaces], list(map(fem.Function, spaces))
    (v, q), k = map(ufl.TestFunction, spaces), fem.Constant(box, dt)

    # Each facet of the joint is a cell and a local facet, twice. The metal's go first, as "+".
    box.topology.create_connectivity(2, 3)
    facets = mesh.locate_entities(box, 2, plane(0, 0.5))
    pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, box.topology, facets)
    pairs = pairs.reshape(-1, 4)
    pairs = np.where(side[pairs[:, :1]] == 0, pairs, pairs[:, [2, 3, 0, 1]])
    joint = ufl.Measure("dS", box, subdomain_data=[(1, pairs.ravel())])(1)
    volume = ufl.Measure("dx", box, subdomain_data=mesh.meshtags(box, 3, every, side))
    crossing = 50 * (a("+") ** 2 - b("-"))
    F = [
        ((a - olds[0]) / k * v + inner(grad(a), grad(v))) * volume(0) + crossing * v("+") * joint,
        ((b - olds[1]) / k * q + 0.2 * inner(grad(b), grad(q))) * volume(1)
        - crossing * q("-") * joint,
    ]
    inlet = fem.Function(spaces[0])
    inlet.interpolate(lambda x: 1 + x[1] * x[2])
    bcs = [held(spaces[0], plane(0, 0), inlet), held(spaces[1], plane(0, 1))]

    def after_step() -> None:
        olds[0].x.array[:], olds[1].x.array[:] = a.x.array, b.x.array

    case = Case([a, b], F, bcs, [], dt, setup.steps or setup.by_size(4, 40), n, memory=olds)
    case.entity_maps, case.after_step = [cell_map for _, cell_map in halves], after_step
    case.script = Script(MUMPS | FULL_STEPS | tolerances(1e-10, 1e-10))
    return case


def tabulated_law(setup: Setup) -> Case:
    """Heat conduction, where NumPy looks the conductivity up in a table before each residual."""
    n, dt = setup.cells(10, 64), setup.dt or 2e-3
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 1))
    element = basix.ufl.quadrature_element("triangle", degree=2)
    Q = fem.functionspace(domain, element)
    T, old, v = fem.Function(V, name="T"), fem.Function(V), ufl.TestFunction(V)
    sampled, conductivity, slope = (fem.Function(Q) for _ in range(3))
    sample = fem.Expression(T, element.custom_quadrature()[0])
    knots = np.linspace(-1, 4, 201)
    table = 0.3 + 2 / (1 + np.exp(4 - 5 * knots))
    slopes = np.diff(table) / np.diff(knots)

    def look_up() -> None:
        sampled.interpolate(sample)
        conductivity.x.array[:] = np.interp(sampled.x.array, knots, table)
        slope.x.array[:] = slopes[np.searchsorted(knots[1:-1], sampled.x.array)]

    k, flux, volume = fem.Constant(domain, dt), fem.Constant(domain, 0.0), dx(degree=2)
    F = ((T - old) / k * v + conductivity * inner(grad(T), grad(v))) * volume
    F -= flux * v * boundary(domain, lambda x: plane(0, 0)(x) & (x[1] < 0.5 + 1e-9))
    J = ufl.derivative(F, T) + slope * ufl.TrialFunction(V) * inner(grad(T), grad(v)) * volume
    steps = setup.steps or setup.by_size(4, 60)
    case = Case(T, F, [held(V, plane(0, 1))], [old], dt, steps, n, J=J, before_residual=look_up)
    case.set_time = follows(flux, lambda t: 8 * min(t / 0.02, 1))
    case.script = Script({"ksp_type": "gmres", "pc_type": "jacobi"} | tolerances(1e-8, 1e-10))
    return case


CASES = {
    "consolidation": consolidation,
    "two-materials": two_materials,
    "tabulated-law": tabulated_law,
}
EVERYDAY = dict.fromkeys(CASES, "tuning")
