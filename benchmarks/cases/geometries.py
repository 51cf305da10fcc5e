"""What the cases need of the mesh builders, under whichever name those have here."""

from typing import TYPE_CHECKING

from ..location import IS_INSTALLED

if TYPE_CHECKING or not IS_INSTALLED:
    from meshes import Airfoil, Cube, Cylinder, MeshError, MeshFile, TaggedMesh, Wing
    from meshes.cylinder import DIAMETER, HEIGHT
else:
    from dolfinx_aa_meshes import Airfoil, Cube, Cylinder, MeshError, MeshFile, TaggedMesh, Wing
    from dolfinx_aa_meshes.cylinder import DIAMETER, HEIGHT

__all__ = [
    "DIAMETER",
    "HEIGHT",
    "Airfoil",
    "Cube",
    "Cylinder",
    "MeshError",
    "MeshFile",
    "TaggedMesh",
    "Wing",
]
