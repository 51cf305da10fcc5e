"""What all geometries share: meshing on one rank, the cache, and reading into DOLFINx."""

import hashlib
import inspect
import math
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

import gmsh

from .arrays import on_first_rank
from .msh import read_msh
from .session import in_new_session
from .tagged import TaggedMesh


class Geometry(ABC):
    """A frozen dataclass of parameters that can mesh itself."""

    dimension: ClassVar[int]
    boundaries: ClassVar[tuple[str, ...]]

    @abstractmethod
    def build(self) -> dict[str, list[int]]:
        """Make and mesh the current gmsh model; return the entities of each boundary."""

    def file(self) -> Path:
        """The cached .msh file, made if it is missing. The key includes the builder's source."""
        kinds = [kind for kind in reversed(type(self).__mro__) if issubclass(kind, Geometry)]
        source = "".join(Path(inspect.getfile(kind)).read_text() for kind in kinds)
        key = hashlib.sha256(f"{self!r}{gmsh.__version__}{source}".encode()).hexdigest()[:20]
        folder = Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dolfinx_aa_meshes"
        )
        path = folder / f"{type(self).__name__.lower()}-{key}.msh"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                partial = f"{scratch}/mesh.msh"
                in_new_session(lambda: self._save(partial))
                os.replace(partial, path)  # atomic, for concurrent jobs
        return path

    def _save(self, path: str) -> None:
        named = self.build()
        for tag, name in enumerate(self.boundaries, 1):
            gmsh.model.addPhysicalGroup(self.dimension - 1, named[name], tag, name)
        cells = [tag for _, tag in gmsh.model.getEntities(self.dimension)]
        gmsh.model.addPhysicalGroup(self.dimension, cells, 100, "domain")
        gmsh.option.setNumber("Mesh.Binary", 1)
        gmsh.write(path)
        # Construction points leave gaps in the numbering, which DOLFINx's own reader refuses.
        gmsh.clear()
        gmsh.merge(path)
        gmsh.model.mesh.renumberNodes()
        gmsh.write(path)

    def load(self, comm: Any = None) -> TaggedMesh:
        """The mesh, distributed over ``comm`` (by default, all ranks). Collective."""
        from mpi4py import MPI

        comm = comm or MPI.COMM_WORLD
        path = comm.bcast(on_first_rank(comm, self.file))
        mesh, facet_tags, _, _ = read_msh(path, comm)
        boundaries = {name: tag for tag, name in enumerate(self.boundaries, 1)}
        return TaggedMesh(mesh, facet_tags, boundaries)

    def write(self, path: Path) -> None:
        """Write a .msh file, or an .xdmf file with the facet tags and their names."""
        from mpi4py import MPI

        if path.suffix not in (".msh", ".xdmf"):
            raise ValueError(f"Cannot write {path.name}: the name must end in .msh or .xdmf.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".msh":
            if MPI.COMM_WORLD.rank == 0:
                shutil.copyfile(self.file(), path)
            return
        from dolfinx.io import XDMFFile

        mesh, tags, boundaries = self.load()
        mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        with XDMFFile(mesh.comm, path, "w") as file:
            file.write_mesh(mesh)
            file.write_meshtags(tags, mesh.geometry)
            for name, tag in boundaries.items():
                file.write_information(name, str(tag))


def require_positive(**values: float) -> None:
    """Refuse, by name, a length or count that is not finite and positive."""
    for name, value in values.items():
        if not (math.isfinite(value) and value > 0):
            raise ValueError(f"{name} must be positive, not {value}.")
