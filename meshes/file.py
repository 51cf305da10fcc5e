"""A mesh from the user's own gmsh or XDMF file."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .msh import read_msh
from .names import named
from .tagged import MeshError, TaggedMesh
from .xdmf import read_xdmf


class FileMesh(TaggedMesh):
    """Also has ``cell_tags``, which may be None, and ``regions``, the tag of each name in them."""

    cell_tags: Any
    regions: dict[str, int]


class MeshFile:
    """Stands where a `Geometry` does. A tag that has no name is called by its number.

    Groups of one name are merged, and take the lowest of their tags.

    Args:
        path: A .msh or .xdmf file.
        facets: A second .xdmf file that holds the facet tags.
        boundaries: More names for facet tags, as a mapping or as "NAME=TAG" texts. A tag is given
            by its number or by the name that the file has for it.

    Attributes:
        was_loaded: Whether `load` has been called.
    """

    def __init__(
        self,
        path: Path | str,
        facets: Path | str | None = None,
        boundaries: Mapping[str, int | str] | Iterable[str] = (),
    ) -> None:
        self.path, self._facets = Path(path), Path(facets) if facets else None
        self._names, self.was_loaded = boundaries, False

    def load(self, comm: Any = None) -> FileMesh:
        """The mesh, distributed over ``comm`` (by default, all ranks). Collective."""
        from mpi4py import MPI

        from dolfinx.mesh import meshtags

        comm, self.was_loaded = comm or MPI.COMM_WORLD, True
        kind = self.path.suffix.lower()
        if kind in (".xdmf", ".xmf"):
            mesh, facet_tags, cell_tags, names = read_xdmf(self.path, self._facets, comm)
        elif kind not in (".msh", ".msh2", ".msh4"):
            raise MeshError(f"Cannot read {self.path}: a mesh is a gmsh .msh or an .xdmf file.")
        elif self._facets:
            raise MeshError("A .msh file holds its own facet tags: leave out the second file.")
        else:
            mesh, facet_tags, cell_tags, names = read_msh(self.path, comm)
        dimension = mesh.topology.dim
        mesh.topology.create_connectivity(dimension - 1, dimension)
        if facet_tags is None:
            facet_tags = meshtags(mesh, dimension - 1, np.zeros(0, np.int32), np.zeros(0, np.int32))
        facet_names = names.get(dimension - 1, {})
        loaded = FileMesh(mesh, *named(mesh, facet_tags, facet_names, self._more_names()))
        loaded.cell_tags, loaded.regions = None, {}
        if cell_tags is not None:
            loaded.cell_tags, loaded.regions = named(mesh, cell_tags, names.get(dimension, {}))
        return loaded

    def describe(self) -> str:
        """The cells, their bounding box and the size of each named part, as this process reads."""
        from mpi4py import MPI

        loaded = self.load(MPI.COMM_SELF)
        mesh, topology = loaded.mesh, loaded.mesh.topology
        x = mesh.geometry.x[:, : mesh.geometry.dim]
        box = " × ".join(f"[{axis.min():g}, {axis.max():g}]" for axis in x.T)
        count = topology.index_map(topology.dim).size_global
        lines = [f"{count} {topology.cell_name()} cells and {len(x)} nodes, in {box}"]
        for name, tag in loaded.boundaries.items():
            lines.append(f"boundary {name}: tag {tag}, {len(loaded.facets(name))} facets")
        for name, tag in loaded.regions.items():
            lines.append(f"region {name}: tag {tag}, {len(loaded.cell_tags.find(tag))} cells")
        return "\n".join(lines)

    def _more_names(self) -> list[tuple[str, str]]:
        if isinstance(self._names, Mapping):
            return [(name, str(tag)) for name, tag in self._names.items()]
        return [text.partition("=")[::2] for text in self._names]
