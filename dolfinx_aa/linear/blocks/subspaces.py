"""The Lagrange subspaces of the unknown, each with its values numbered node by node."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import la
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.codegen.action import SPARE
from dolfinx_aa.linear.lumping import cell_volumes
from dolfinx_aa.problem.layout import Layout


class Subspace:
    """One scalar or vector element in an unknown. The numbering is collective, at its first use.

    Args:
        layout: Of the unknowns.
        function: Index of its unknown.
        element: Basix's, for one component.
        places: Of its values in the unknown's element, as [node][component].
    """

    def __init__(self, layout: Layout, function: int, element: Any, places: np.ndarray) -> None:
        self.layout, self.function, self.element, self.places = layout, function, element, places
        self.block = places.shape[1]
        self.mesh = layout.functions[function].function_space.mesh

    @cached_property
    def nodes(self) -> "Nodes":
        """Its numbering."""
        return Nodes(self)

    @cached_property
    def linear(self) -> "Subspace":
        """The part of it that has degree one."""
        if self.element.degree <= 1:
            return self
        corners = [dofs[0] for dofs in self.element.entity_dofs[0]]
        return Subspace(self.layout, self.function, _linear(self.element), self.places[corners])

    @cached_property
    def embedding(self) -> np.ndarray:
        """The basis of degree one at its nodes, as [node][corner]."""
        values = _linear(self.element).tabulate(0, self.element.points.astype(float))[0, :, :, 0]
        return np.where(np.abs(values) > 1e-6, values, 0.0)

    def coordinates(self) -> np.ndarray:
        """Of the owned nodes, as if the cells were straight."""
        cells, places = self.nodes.examples()
        corners = compat.geometry_dofmap(self.mesh._cpp_object)[cells, : self.embedding.shape[1]]
        points = self.mesh.geometry.x[corners, : self.mesh.geometry.dim]
        return np.einsum("nc,ncx->nx", self.embedding[places], points)

    def prolongation(self) -> Any:
        """A new PETSc matrix that interpolates from `linear`."""
        coarse, (cells, places) = self.linear.nodes, self.nodes.examples()
        shape = len(cells), self.block, self.embedding.shape[1]
        weights = np.broadcast_to(self.embedding[places, None], shape)
        first = self.block * coarse.numbers[coarse.cells[cells]]
        columns = first[:, None] + np.arange(self.block, dtype=first.dtype)[:, None]
        is_used = weights != 0
        starts = np.append(0, is_used.sum(axis=2).cumsum()).astype(first.dtype)
        sizes = [(len(each.entries), None) for each in (self.nodes, coarse)]
        csr = starts, columns[is_used], weights[is_used]
        return PETSc.Mat().createAIJ(sizes, self.block, csr=csr, comm=self.layout.ranks.comm)

    def unit_mass(self) -> Any:
        """A new PETSc matrix: the mass of one component, scaled to ones on its diagonal."""
        element, nodes, volumes = self.element, self.nodes, cell_volumes(self.mesh)
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        values = element.tabulate(0, points)[0, :, :, 0]
        matrix = PETSc.Mat().create(self.mesh.comm)
        matrix.setSizes([(nodes.owned, None)] * 2)
        matrix.setType("aij")
        matrix.setUp()
        numbers = nodes.numbers[nodes.cells[: len(volumes)]]
        if len(volumes):
            matrix.setValuesRCV(
                numbers, numbers, np.outer(volumes, values.T * weights @ values), True
            )
        matrix.assemble()
        scales = matrix.getDiagonal()
        scales.array **= -0.5
        matrix.diagonalScale(scales, scales)
        scales.destroy()
        return matrix


class Nodes:
    """The nodes of a subspace on this rank, the owned ones first. Construction is collective.

    Attributes:
        cells: Those of each cell.
        owned: How many this rank owns.
        numbers: The global number of each.
        entries: The places of the owned values in the flat array.
    """

    def __init__(self, space: Subspace) -> None:
        u, span = space.layout.functions[space.function], space.layout.blocks[space.function]
        dofmap, ranks = u.function_space.dofmap, space.layout.ranks

        def dofs(component: int) -> np.ndarray:
            columns, parts = np.divmod(space.places[:, component], dofmap.bs)
            return dofmap.list[:, columns] * dofmap.bs + parts.astype(np.int32)

        is_node = np.zeros(u.x.array.size, bool)
        is_node[dofs(0)] = True
        self.cells = np.ascontiguousarray((np.cumsum(is_node, dtype=np.int32) - 1)[dofs(0)])
        self.owned = int(is_node[: span.stop - span.start].sum())
        local = np.empty((is_node.sum(), space.block), np.intp)
        for component in range(space.block):
            local[self.cells, component] = dofs(component)
        self.entries = span.start + local[: self.owned].ravel()
        places = local[:, 0]
        vector = la.vector(u.x.index_map, u.x.block_size)
        first = ranks.comm.exscan(self.owned) or 0
        vector.array[places[: self.owned]] = first + np.arange(self.owned)
        vector.scatter_forward()
        self.numbers = vector.array[places].astype(PETSc.IntType)

    def examples(self) -> tuple[np.ndarray, np.ndarray]:
        """For each owned node, a cell that has it, and its place there."""
        where = np.empty(len(self.numbers), np.intp)
        where[self.cells.ravel()] = np.arange(self.cells.size)
        return np.divmod(where[: self.owned], self.cells.shape[1])


class Ghosted:
    """Room for a subspace's values with their ghosts. All is collective."""

    def __init__(self, space: Subspace, block: int | None = None) -> None:
        nodes, block = space.nodes, block or space.block
        self._layout = space.layout
        self._size = nodes.owned * block
        self.array = np.zeros(len(nodes.numbers) * block + SPARE)
        self._vector = PETSc.Vec().createGhostWithArray(
            nodes.numbers[nodes.owned :], self.array, (self._size, None), block, space.mesh.comm
        )

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """These values with their ghosts, until the next call."""
        self.array[: self._size] = owned
        self._layout.exchange(self._vector.ghostUpdate)
        return self.array

    def summed(self) -> np.ndarray:
        """The owned part of `array`, after the ghosts have been added to their owners."""
        modes = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
        self._layout.exchange(self._vector.ghostUpdate, *modes)
        return self.array[: self._size]

    def destroy(self) -> None:
        """Free the PETSc vector."""
        self._vector.destroy()


def subspaces_of(layout: Layout) -> list[Subspace]:
    """All of them; none unless each is a Lagrange element of real doubles on one mesh."""
    found = []
    for index, u in enumerate(layout.functions):
        start = 0
        for leaf in _leaves(u.function_space.ufl_element()):
            element = _lagrange(leaf)
            if (
                element is None
                or u.function_space.mesh is not layout.functions[0].function_space.mesh
            ):
                return []
            places = start + np.arange(leaf.dim).reshape(element.dim, -1)
            found.append(Subspace(layout, index, element, places))
            start += leaf.dim
    return found if layout.dtype == np.float64 else []


def _leaves(element: Any) -> Iterator[Any]:
    if not element.is_mixed:
        yield element
        return
    for part in element.sub_elements:
        yield from _leaves(part)


def _lagrange(leaf: Any) -> Any:
    if leaf.is_quadrature or leaf.is_custom_element or leaf.element_family != basix.ElementFamily.P:
        return None
    return leaf.basix_element if leaf.basix_element.interpolation_is_identity else None


def _linear(element: Any) -> Any:
    return basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
