"""gmsh meshes with named boundaries. Each class holds parameters; `load` gives the DOLFINx mesh."""

from .airfoil import Airfoil
from .cube import Cube
from .cylinder import Cylinder
from .file import MeshFile
from .geometry import Geometry
from .tagged import MeshError, TaggedMesh
from .wing import Wing

__all__ = ["Airfoil", "Cube", "Cylinder", "Geometry", "MeshError", "MeshFile", "TaggedMesh", "Wing"]
