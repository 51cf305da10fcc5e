"""A mesh with named boundaries, and the error for one that cannot be used."""

from typing import Any, NamedTuple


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
