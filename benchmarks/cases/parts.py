"""Pieces that many cases are made of."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

Marker = Callable[[np.ndarray], np.ndarray]
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
FULL_STEPS = {"snes_linesearch_type": "none"}


def tolerances(rtol: float, atol: float) -> dict[str, Any]:
    """As SNES options."""
    return {"snes_rtol": rtol, "snes_atol": atol}


def plane(axis: int, position: float) -> Marker:
    """The points with this coordinate."""
    return lambda x: np.isclose(x[axis], position, atol=1e-12)


def everywhere(x: np.ndarray) -> np.ndarray:
    """All points."""
    return np.full(x.shape[1], True)


def extent(comm: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box around the points of all ranks."""
    lows = comm.allgather(points.min(axis=0, initial=np.inf))
    highs = comm.allgather(points.max(axis=0, initial=-np.inf))
    return np.min(lows, axis=0), np.max(highs, axis=0)


def mixed_space(domain: Any, *fields: tuple[int, tuple[int, ...]]) -> Any:
    """Lagrange elements, each given by its degree and shape."""
    cell = domain.basix_cell()
    elements = [basix.ufl.element("P", cell, k, shape=shape or None) for k, shape in fields]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def boundary(domain: Any, where: Marker) -> Any:
    """The measure on a part of the boundary."""
    dimension = domain.topology.dim - 1
    facets = np.sort(mesh.locate_entities_boundary(domain, dimension, where))
    return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, dimension, facets, 1))(1)


def held(V: Any, where: Marker, value: Any = None, dimension: int | None = None) -> Any:
    """A Dirichlet condition on a space or subspace, on the boundary's facets or other entities.

    ``value`` is None for zero, a Constant, or a Function in the collapsed space.
    """
    dimension = V.mesh.topology.dim - 1 if dimension is None else dimension
    entities = mesh.locate_entities_boundary(V.mesh, dimension, where)
    V.mesh.topology.create_connectivity(dimension, V.mesh.topology.dim)
    if isinstance(value, fem.Constant):
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, dimension, entities), V)
    if not len(V.component()):
        dofs = fem.locate_dofs_topological(V, dimension, entities)
        return fem.dirichletbc(fem.Function(V) if value is None else value, dofs)
    value = fem.Function(V.collapse()[0]) if value is None else value
    dofs = fem.locate_dofs_topological((V, value.function_space), dimension, entities)
    return fem.dirichletbc(value, dofs, V)


def origin(x: np.ndarray) -> np.ndarray:
    """The corner at which a pressure is pinned."""
    return np.linalg.norm(x, axis=0) < 1e-12


def follows(constant: Any, value: Callable[[float], Any]) -> Callable[[float], None]:
    """A ``set_time`` that gives a Constant its value."""

    def set_time(time: float) -> None:
        constant.value = value(time)

    return set_time
