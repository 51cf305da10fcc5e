"""A mesh as arrays on one rank, and its distribution as a DOLFINx mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Elements(NamedTuple):
    """Those of one dimension: their gmsh type, their nodes, and a physical tag or 0 for each."""

    kind: int
    nodes: np.ndarray
    tags: np.ndarray

    def only(self, rows: Any) -> "Elements":
        """Some of them."""
        return Elements(self.kind, self.nodes[rows], self.tags[rows])


class MeshArrays(NamedTuple):
    """The elements' nodes are rows of ``x``, which has a column for each dimension of space."""

    x: np.ndarray
    cells: Elements
    facets: Elements


def distribute(arrays: MeshArrays | None, comm: Any) -> tuple[Any, Any, Any]:
    """The mesh of rank 0's arrays, its facet tags and its cell tags, or None. Collective."""
    from dolfinx import default_real_type, mesh
    from dolfinx.io.gmsh import cell_perm_array, ufl_mesh

    empty = comm.bcast(None if arrays is None else _without_rows(arrays))
    x, cells, facets = arrays or empty
    domain = ufl_mesh(cells.kind, x.shape[1], default_real_type)
    shape = mesh.to_type(str(domain.ufl_cell()))
    nodes = np.ascontiguousarray(cells.nodes[:, cell_perm_array(shape, cells.nodes.shape[1])])
    x = np.ascontiguousarray(x, default_real_type)
    result = mesh.create_mesh(comm, cells=nodes, e=domain, x=x)
    dim = result.topology.dim
    facet_tags = _tags(result, dim - 1, facets, "facet_tags")
    cell_tags = _tags(result, dim, cells, "cell_tags")
    return result, facet_tags, cell_tags


def on_first_rank(comm: Any, action: Callable[[], Any]) -> Any:
    """Run ``action`` on rank 0, and return its result there. All ranks raise its error."""
    result = failure = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:  # gmsh raises plain exceptions
            failure = error
    if failure := comm.bcast(failure):
        raise failure
    return result


def _without_rows(arrays: MeshArrays) -> MeshArrays:
    none = slice(0)
    return MeshArrays(arrays.x[none], arrays.cells.only(none), arrays.facets.only(none))


def _tags(mesh: Any, dim: int, elements: Elements, name: str) -> Any:
    from dolfinx.graph import adjacencylist
    from dolfinx.io import distribute_entity_data
    from dolfinx.mesh import meshtags_from_entities

    tagged = elements.only(elements.tags != 0)
    if not mesh.comm.allreduce(len(tagged.tags)):
        return None
    entities, values = distribute_entity_data(mesh, dim, tagged.nodes, tagged.tags)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    tags = meshtags_from_entities(mesh, dim, adjacencylist(entities), values)
    tags.name = name
    return tags
