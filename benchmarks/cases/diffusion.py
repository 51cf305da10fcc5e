"""u′ = div(k ∇u) - r(u) on the unit cube, by backward Euler."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from . import Case, Setup
from .geometries import Cube
from .parts import extent


def sines(x: np.ndarray) -> np.ndarray:
    """The first eigenfunction."""
    return np.prod(np.sin(np.pi * x), axis=0)


def noise(x: np.ndarray) -> np.ndarray:
    """Uniform in [0, 1), hashed from the position so that it is the same on any number of ranks."""
    state = np.zeros(x.shape[1], np.uint64)
    for coordinate in np.rint(1e6 * x).astype(np.int64).view(np.uint64):
        state += coordinate + np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state ^ state >> np.uint64(31)) * np.uint64(multiplier)
    return (state >> np.uint64(11)) / 2.0**53


def _stretched(field: Callable[[np.ndarray], np.ndarray], domain: Any) -> Any:
    """A field on the unit cube, fitted to a mesh's bounding box. A flat mesh takes a mid-plane."""
    low, high = extent(domain.comm, domain.geometry.x)
    middle, span = (low + high)[:, None] / 2, np.where(high > low, high - low, 1)[:, None]
    return lambda x: field(0.5 + (x - middle) / span)


@dataclass(frozen=True)
class Diffusion:
    """A builder of cases.

    Attributes:
        conductivity: k(u).
        dt: The default step; 0 makes the problem steady.
        cells: "gmsh", or DOLFINx's own "tetrahedron" or "hexahedron" box.
        sides: Cells a side, small and full.
        steps: Small and full.
    """

    conductivity: Callable[[Any], Any]
    dt: float
    reaction: Callable[[Any], Any] | None = None
    initial: Callable[[np.ndarray], np.ndarray] = sines
    degree: int = 1
    cells: str = "tetrahedron"
    sides: tuple[int, int] = (12, 40)
    steps: tuple[int, int] = (5, 20)
    is_insulated: bool = False
    is_symmetric: bool = True

    def __call__(self, setup: Setup) -> Case:
        n = setup.cells(*self.sides)
        if setup.mesh:
            domain = setup.mesh.load(setup.comm).mesh
        elif self.cells == "gmsh":
            domain = Cube(n).load(setup.comm).mesh
        else:
            domain = mesh.create_unit_cube(setup.comm, n, n, n, mesh.CellType[self.cells])
        V = fem.functionspace(domain, ("P", self.degree))
        u, old, v = fem.Function(V, name="u"), fem.Function(V), ufl.TestFunction(V)
        u.interpolate(_stretched(self.initial, domain) if setup.mesh else self.initial)
        bcs = []
        if not self.is_insulated:
            dimension = domain.topology.dim
            domain.topology.create_connectivity(dimension - 1, dimension)
            facets = mesh.exterior_facet_indices(domain.topology)
            dofs = fem.locate_dofs_topological(V, dimension - 1, facets)
            bcs = [fem.dirichletbc(0.0, dofs, V)]
            u.x.array[dofs] = 0
        old.x.array[:] = u.x.array
        dt = self.dt and (setup.dt or self.dt)
        k = fem.Constant(domain, dt or 1.0)
        # UFL's estimate of the degree is far too high on hexahedra.
        volume = dx(degree=3) if domain.topology.cell_name() == "hexahedron" else dx

        def forcing(lagged: Any, new: Any) -> Any:
            form = self.conductivity(lagged) * inner(grad(new), grad(v))
            return k * (form + self.reaction(lagged) * v if self.reaction else form) * volume

        if not dt:
            return Case(u, forcing(u, u), bcs, [], 0.0, 1, n, is_symmetric=self.is_symmetric)
        change = (u - old) * v
        lumped = dx(scheme="vertex", degree=1) if self.degree == 1 else volume
        return Case(
            u,
            change * volume + forcing(u, u),
            bcs,
            [old],
            dt,
            setup.steps or setup.by_size(*self.steps),
            n,
            operator=ufl.TrialFunction(V) * v * volume,
            imex=change * volume + forcing(old, u),
            explicit=change * lumped + forcing(old, old),
            is_symmetric=self.is_symmetric,
        )


def p_laplacian(p: float, dt: float, **more: Any) -> Diffusion:
    """k = |∇u|^(p - 2), with a floor under the root so that the Jacobian exists where ∇u = 0."""
    floor = 0.0 if p % 2 == 0 else 1e-30
    return Diffusion(
        lambda u: (floor + inner(grad(u), grad(u))) ** ((p - 2) / 2) if p != 2 else 1, dt, **more
    )


HEAT = Diffusion(lambda u: 0.1, 1e-3, initial=noise, cells="gmsh")
NONLINEAR = Diffusion(lambda u: 1 + u**2, 1e-4, is_symmetric=False)
ALLEN_CAHN = Diffusion(
    lambda u: 1,
    1e-4,
    reaction=lambda u: 400 * (u**3 - u),
    initial=lambda x: np.tanh((0.3 - np.linalg.norm(x - 0.5, axis=0)) / (0.05 * 2**0.5)),
    is_insulated=True,
)

CASES = {
    "heat": HEAT,
    "p-laplacian": p_laplacian(4, 1e-4, cells="gmsh"),
    "p-laplacian-1e-4": p_laplacian(4, 1e-4),
    "p-laplacian-1e-3": p_laplacian(4, 1e-3),
    "diffusion-1e-4": NONLINEAR,
    "diffusion-1e-2": replace(NONLINEAR, dt=1e-2),
    "diffusion-p2": replace(NONLINEAR, dt=1e-3, degree=2, sides=(6, 20)),
    "diffusion-hexahedra": replace(NONLINEAR, dt=1e-3, cells="hexahedron"),
    "diffusion-stiff": replace(NONLINEAR, dt=100.0, reaction=lambda u: u - 30, steps=(2, 2)),
    "diffusion-steady": replace(
        NONLINEAR, dt=0.0, reaction=lambda u: -30, initial=lambda x: 0 * x[0]
    ),
    "diffusion-1000": replace(NONLINEAR, dt=1e-3, sides=(9, 9)),
    "allen-cahn": ALLEN_CAHN,
}
