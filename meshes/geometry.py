"""What all geometries share: meshing on one rank, the cache, and reading into DOLFINx."""

import hashlib
import inspect
import math
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import gmsh


class MeshError(ValueError):
    """A mesh cannot be used as it is."""


class TaggedMesh(NamedTuple):
    """A DOLFINx mesh, its facet tags, and the tag of each named boundary."""

    mesh: Any
    facet_tags: Any
    boundaries: dict[str, int]

    def facets(self, *names: str) -> list[int]:
        """This rank's facets on these boundaries."""
        if missing := [name for name in names if name not in self.boundaries]:
            present = ", ".join(map(repr, self.boundaries)) or "none"
            raise MeshError(
                f"The mesh has no boundary named {' or '.join(map(repr, missing))}; it has "
                f"{present}. Add physical groups in gmsh, or name tags with --boundaries NAME=TAG."
            )
        return sorted(f for name in names for f in self.facet_tags.find(self.boundaries[name]))


class Geometry(ABC):
    """A frozen dataclass of parameters that can mesh itself."""

    dimension: ClassVar[int]
    boundaries: ClassVar[tuple[str, ...]]

    @abstractmethod
    def build(self) -> dict[str, list[int]]:
        """Make and mesh the current gmsh model; return the entities of each boundary."""

    def file(self) -> Path:
        """The cached .msh file, made if it is missing. The key includes the builder's source."""
        source = "".join(Path(inspect.getfile(c)).read_text() for c in (Geometry, type(self)))
        key = hashlib.sha256(f"{self!r}{gmsh.__version__}{source}".encode()).hexdigest()[:20]
        folder = Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dolfinx_aa_meshes"
        )
        path = folder / f"{type(self).__name__.lower()}-{key}.msh"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch, gmsh_session():
                named = self.build()
                for tag, name in enumerate(self.boundaries, 1):
                    gmsh.model.addPhysicalGroup(self.dimension - 1, named[name], tag, name)
                cells = [tag for _, tag in gmsh.model.getEntities(self.dimension)]
                gmsh.model.addPhysicalGroup(self.dimension, cells, 100, "domain")
                gmsh.option.setNumber("Mesh.Binary", 1)
                gmsh.write(f"{scratch}/mesh.msh")
                # Construction points leave gaps in the numbering, which DOLFINx refuses.
                gmsh.clear()
                gmsh.merge(f"{scratch}/mesh.msh")
                gmsh.model.mesh.renumberNodes()
                gmsh.write(f"{scratch}/mesh.msh")
                os.replace(f"{scratch}/mesh.msh", path)  # atomic, for concurrent jobs
        return path

    def load(self, comm: Any = None) -> TaggedMesh:
        """The mesh, distributed over ``comm`` (by default, all ranks). Collective."""
        from mpi4py import MPI

        from dolfinx.io.gmsh import model_to_mesh

        comm = comm or MPI.COMM_WORLD
        outcome = on_first_rank(comm, self.file)
        with gmsh_session():
            if comm.rank == 0:
                gmsh.open(str(outcome))
            data = model_to_mesh(gmsh.model, comm, 0, gdim=self.dimension)
        return TaggedMesh(
            data.mesh, data.facet_tags, {n: t for t, n in enumerate(self.boundaries, 1)}
        )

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


def on_first_rank(comm: Any, action: Callable[[], Any]) -> Any:
    """Run ``action`` on rank 0. All ranks return its result, or raise its error."""
    outcome = None
    if comm.rank == 0:
        try:
            outcome = action()
        except Exception as error:  # gmsh raises plain exceptions
            outcome = error
    if isinstance(outcome := comm.bcast(outcome), Exception):
        raise outcome
    return outcome


@contextmanager
def gmsh_session() -> Iterator[None]:
    """An empty current model, also inside a session that the user has opened."""
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("dolfinx_aa")
    try:
        yield
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
