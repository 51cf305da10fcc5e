"""The unweighted mass of each unknown: its form, and its lumped diagonal."""

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.linear.petsc import FormMatrix
from dolfinx_aa.problem.layout import Field, Layout


class Lumping(NamedTuple):
    """What the scale of a time derivative is measured against.

    Attributes:
        diagonal: The diagonal of M, scaled to keep each field's mass. Unlike the row sums it is
            positive at any degree, and for P1 it equals them (Hinton, Rock and Zienkiewicz).
        constant: The coefficients z of a field that is constant in space.
        mass_of_constant: Mz.
    """

    diagonal: np.ndarray
    constant: np.ndarray
    mass_of_constant: np.ndarray


def mass_matrix(layout: Layout) -> FormMatrix:
    """The consistent mass matrix of all unknowns, not yet assembled."""
    spaces = [u.function_space for u in layout.functions]
    forms = [
        fem.form(
            ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh),
            dtype=layout.dtype,
        )
        for V in spaces
    ]
    blocks = [[form if form is other else None for other in forms] for form in forms]
    return FormMatrix(layout.ranks, forms[0] if len(forms) == 1 else blocks)


def is_nodal(layout: Layout) -> bool:
    """Whether every coefficient is a point value, so that `lump_nodal` applies."""
    return bool(layout.fields) and all(map(_nodal_element, layout.fields))


def lump_nodal(layout: Layout) -> Lumping:
    """Lump from the reference cell and the cell volumes, with no matrix and no compiler."""
    volumes = [cell_volumes(u.function_space.mesh) for u in layout.functions]
    shares = [_reference_shares(_nodal_element(field)) for field in layout.fields]

    def spread(kind: int) -> np.ndarray:
        def add_to(index: int, out: np.ndarray) -> None:
            for field, share in zip(layout.fields, shares, strict=True):
                if field.function == index:
                    dofs = field.cell_dofs[: len(volumes[index])]
                    parts = np.outer(volumes[index], share[kind])
                    out += np.bincount(dofs.ravel(), parts.ravel(), out.size)

        return layout.assemble(add_to).real

    return Lumping(spread(0), np.ones(layout.size), spread(1))


def lump_matrix(layout: Layout, mass: FormMatrix) -> Lumping:
    """Lump an assembled mass matrix, for any element."""
    local = [np.ones_like(u.x.array) for u in layout.functions]
    for field in layout.fields:
        if not _nodal_element(field):
            _interpolate_constant(field, layout.functions[field.function], local[field.function])
    constant, diagonal = layout.owned(local), mass.diagonal().real
    product = mass.times(constant)
    total, on_diagonal = (
        layout.ranks.sum(layout.local_sums((constant.conj() * image).real))
        for image in (product, diagonal * constant)
    )
    return Lumping(diagonal * (total / on_diagonal)[layout.labels], constant, product)


def _interpolate_constant(field: Field, u: Any, out: np.ndarray) -> None:
    whole = fem.Function(u.function_space, dtype=out.dtype)
    part = whole
    for index in field.space.component():
        part = part.sub(int(index))
    size = int(np.prod(field.space.value_shape))
    part.interpolate(lambda x: np.outer(np.sqrt(np.arange(1.0, size + 1)), np.ones(x.shape[1])))
    out[field.cell_dofs] = whole.x.array[field.cell_dofs]


def _nodal_element(field: Field) -> Any:
    try:
        element = field.space.element.basix_element
    except RuntimeError:  # a quadrature or real element
        return None
    nodal = element.interpolation_is_identity and element.map_type == basix.MapType.identity
    return element if nodal else None


def _reference_shares(element: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each node's lumped mass and row sum on the reference cell."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
    values = element.tabulate(0, np.asarray(points, element.dtype))[0, :, :, 0]
    diagonal = weights @ values**2
    return diagonal * weights.sum() / diagonal.sum(), weights @ values


def cell_volumes(mesh: Any) -> np.ndarray:
    """|det J| at the middle of each owned cell, from its vertices."""
    cell, dimension = mesh.basix_cell(), mesh.topology.dim
    vertices = basix.geometry(cell)
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    slopes = linear.tabulate(1, vertices.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    owned = mesh.topology.index_map(dimension).size_local
    corners = mesh.geometry.x[compat.geometry_dofmap(mesh._cpp_object)[:owned, : len(vertices)]]
    edges = np.tensordot(slopes, corners, (1, 1))
    spanned = edges[0] if dimension == 1 else np.cross(edges[0], edges[1])
    if dimension == 3:
        return np.abs(np.einsum("ck,ck->c", spanned, edges[2]))
    return np.linalg.norm(spanned, axis=1)
