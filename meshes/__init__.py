"""gmsh meshes with named boundaries. Each class holds parameters; `load` gives the DOLFINx mesh."""

from meshes.airfoil import Airfoil
from meshes.cube import Cube
from meshes.cylinder import Cylinder
from meshes.geometry import Geometry, TaggedMesh

__all__ = ["Airfoil", "Cube", "Cylinder", "Geometry", "TaggedMesh"]
