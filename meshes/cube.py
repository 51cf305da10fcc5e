"""The unit cube."""

from dataclasses import dataclass

import gmsh

from meshes.geometry import Geometry, require_positive


@dataclass(frozen=True)
class Cube(Geometry):
    """The unit cube in tetrahedra, with n cells a side: (n + 1)³ nodes if structured."""

    n: int = 40
    structured: bool = True

    dimension = 3
    boundaries = ("left", "right", "front", "back", "bottom", "top")

    def __post_init__(self) -> None:
        require_positive(n=self.n)
        if self.n != int(self.n):
            raise ValueError(f"n must be a whole number of cells, not {self.n}.")

    def build(self) -> dict[str, list[int]]:
        model = gmsh.model
        model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / self.n)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / self.n)
        model.mesh.setSize(model.getEntities(0), 1 / self.n)
        if self.structured:
            model.mesh.setTransfiniteAutomatic(recombine=False)
            for _, edge in model.getEntities(1):
                model.mesh.setTransfiniteCurve(edge, int(self.n) + 1)
        model.mesh.generate(3)
        named = {}
        for _, face in model.getEntities(2):
            centre = model.occ.getCenterOfMass(2, face)
            axis = max(range(3), key=lambda k: abs(centre[k] - 0.5))
            named[self.boundaries[2 * axis + round(centre[axis])]] = [face]
        return named
