"""Incompressible flow past a body in a channel, with ρ = 1 and μ = 1e-3."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl import div, grad, inner

from ..errors import UsageError
from . import Case, Setup
from .geometries import DIAMETER, HEIGHT, Airfoil, Cylinder, TaggedMesh
from .parts import extent, mixed_space

VISCOSITY = 1e-3
OPTIMISED_BDF2 = (5 / 3, -5 / 2, 1.0, -1 / 6)
_EXTRAPOLATION = (2.0, -1.0)


def channel_flow(
    tagged: TaggedMesh,
    walls: tuple[float, float],
    peak: Callable[[float], float],
    dt: float,
    stabilised_at: float | None,
    force_scale: float,
) -> Case:
    """From rest, with a parabolic inflow.

    Args:
        tagged: The mesh.
        walls: Their heights.
        peak: The inflow's peak at a time.
        dt: The step of optimised BDF2; 0 if steady.
        stabilised_at: The speed in τ for P1-P1 with SUPG and PSPG, and a traction-free outflow.
            None gives Taylor-Hood with the outflow μ∂ₙu = pn.
        force_scale: Factor on drag and lift.
    """
    domain, degree = tagged.mesh, 2 if stabilised_at is None else 1
    dimension = domain.topology.dim
    W = mixed_space(domain, (degree, (dimension,)), (1, ()))
    w, history = fem.Function(W, name="flow"), [fem.Function(W) for _ in range(3 if dt else 0)]
    (u, p), (v, q), old = ufl.split(w), ufl.TestFunctions(W), [ufl.split(h)[0] for h in history]
    dx, frequency = ufl.dx(degree=3 * degree - 1), fem.Constant(domain, 1 / dt if dt else 0.0)

    def residual(carrier: Any, carried: Any, upwind: Any = None) -> Any:
        acceleration = grad(carried) * carrier if carrier is not None else ufl.zero(dimension)
        if dt:
            acceleration += frequency * sum(
                (c * s for c, s in zip(OPTIMISED_BDF2, [u, *old], strict=True)), ufl.zero(dimension)
            )
        strain = grad(u) if stabilised_at is None else 2 * ufl.sym(grad(u))
        form = inner(acceleration, v) + VISCOSITY * inner(strain, grad(v)) - p * div(v) + div(u) * q
        if stabilised_at is not None:
            form += tau * inner(acceleration + grad(p), grad(q))
        if stabilised_at is not None and carrier is not None:
            form += tau * inner(
                acceleration + grad(p) if upwind is None else upwind, grad(v) * carrier
            )
        return form * dx

    tau = fem.Function(fem.functionspace(domain, ("DG", 0)))
    if stabilised_at is not None:  # constant in time, so that P holds all of PSPG's linear part
        h = domain.h(dimension, np.arange(tau.x.array.size, dtype=np.int32))
        tau.x.array[:] = (
            (2 / dt) ** 2 + (2 * stabilised_at / h) ** 2 + (12 * VISCOSITY / h**2) ** 2
        ) ** -0.5

    V = W.sub(0).collapse()[0]
    profile, inflow = fem.Function(V), fem.Function(V)
    low, high = walls
    profile.interpolate(
        lambda x: np.outer(
            np.eye(dimension)[0], 4 * (x[1] - low) * (high - x[1]) / (high - low) ** 2
        )
    )

    def dofs(space: Any, *names: str) -> Any:
        facets = np.array(tagged.facets(*names), np.int32)
        return fem.locate_dofs_topological(space, dimension - 1, facets)

    def set_time(time: float) -> None:
        inflow.x.array[:] = peak(time) * profile.x.array

    bcs = [
        fem.dirichletbc(inflow, dofs((W.sub(0), V), "inlet"), W.sub(0)),
        fem.dirichletbc(fem.Function(V), dofs((W.sub(0), V), "walls", "body"), W.sub(0)),
    ]
    if dimension == 3:  # the flow slips along the planes that end the span
        bcs.append(fem.dirichletbc(0.0, dofs(W.sub(0).sub(2), "sides"), W.sub(0).sub(2)))
    F = residual(u, u)
    case = Case(w, F, bcs, history, dt, 1, 1, ufl.derivative(residual(None, None), w))
    case.observe = _forces(F, [dofs(W.sub(0).sub(axis), "body") for axis in (0, 1)], force_scale)
    case.set_time, case.is_saddle_point = set_time, True
    du, dp = ufl.TrialFunctions(W)
    case.norm = (inner(du, v) + inner(grad(du), grad(v)) + dp * q) * dx
    if dt:
        guess = _EXTRAPOLATION[0] * old[0] + _EXTRAPOLATION[1] * old[1]
        lagged = (
            frequency * (old[0] - old[1]) + grad(guess) * guess + grad(ufl.split(history[0])[1])
        )
        case.imex, case.explicit = residual(guess, u), residual(guess, guess, lagged)
    return case


def _forces(F: Any, body_dofs: list[np.ndarray], scale: float) -> Callable[[], dict[str, float]]:
    """Minus the momentum residual, tested with the field that is one on the body."""
    W = F.arguments()[0].ufl_function_space()
    form, owned = fem.form(F), W.dofmap.index_map.size_local

    def observe() -> dict[str, float]:
        residual = fem.assemble_vector(form)
        residual.scatter_reverse(la.InsertMode.add)
        sums = [W.mesh.comm.allreduce(residual.array[d[d < owned]].sum()) for d in body_dofs]
        return {"drag": -scale * float(sums[0]), "lift": -scale * float(sums[1])}

    return observe


def channel(
    setup: Setup, geometry: Any, walls: tuple[float, float]
) -> tuple[TaggedMesh, tuple[float, float]]:
    """The geometry's mesh and the heights of its walls, or else the user's mesh and theirs."""
    if not setup.mesh:
        return geometry.load(setup.comm), walls
    tagged = setup.mesh.load(setup.comm)
    domain = tagged.mesh
    if domain.topology.cell_name() != "triangle" or domain.geometry.dim != 2:
        raise UsageError("A flow case needs a --mesh of triangles, with x and y coordinates only.")
    tagged.facets("inlet", "walls", "body")  # names whichever is missing
    nodes = mesh.entities_to_geometry(domain, 1, np.array(tagged.facets("inlet"), np.int32))
    low, high = extent(setup.comm, domain.geometry.x[nodes.ravel()])
    left = extent(setup.comm, domain.geometry.x)[0][0]
    if not high[0] - left < 1e-6 * (high[1] - low[1]):
        raise UsageError("A flow case runs along x: its inlet must be the mesh's left side.")
    return tagged, (low[1], high[1])


def airfoil(setup: Setup, scale: float = 1.0) -> Case:
    """NACA 0030 with inflow peak 2. Drag and lift are forces. ``scale`` enlarges the geometry."""
    resolution = setup.resolution or setup.by_size(0.3, 1.0)
    geometry = Airfoil(resolution=resolution)
    tagged, (low, high) = channel(setup, geometry, geometry.channel[2:])
    tagged.mesh.geometry.x[:] *= scale
    walls = scale * low, scale * high
    case = channel_flow(tagged, walls, lambda _: 2.0, setup.dt or 0.005, 2.0, 1.0)
    return replace(case, steps=setup.steps or setup.by_size(8, 20), resolution=resolution)


def cylinder_steady(setup: Setup) -> Case:
    """Schäfer and Turek's 2D-1. Drag and lift are coefficients."""
    resolution = setup.resolution or setup.by_size(0.6, 2.0)
    tagged, walls = channel(setup, Cylinder(resolution), (0, HEIGHT))
    case = channel_flow(tagged, walls, lambda _: 0.3, 0.0, None, 2 / (0.2**2 * DIAMETER))
    return replace(case, resolution=resolution)


def cylinder_unsteady(setup: Setup) -> Case:
    """Schäfer and Turek's 2D-3. The small size stops just after the largest drag."""
    resolution, dt = (
        setup.resolution or setup.by_size(0.45, 1.0),
        setup.dt or setup.by_size(0.04, 0.01),
    )
    tagged, walls = channel(setup, Cylinder(resolution), (0, HEIGHT))
    case = channel_flow(
        tagged, walls, lambda t: 1.5 * np.sin(np.pi * t / 8), dt, None, 2 / DIAMETER
    )
    return replace(
        case, steps=setup.steps or round(setup.by_size(4.2, 8.0) / dt), resolution=resolution
    )


CASES = {
    "airfoil": airfoil,
    "cylinder-steady": cylinder_steady,
    "cylinder-unsteady": cylinder_unsteady,
}
