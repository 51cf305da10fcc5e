"""The unit cube."""

from dataclasses import dataclass

import gmsh

from .geometry import Geometry, require_positive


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
        model, n = gmsh.model, int(self.n)
        # Swept in layers: a transfinite volume's tetrahedra do not match its surface triangles.
        swept = (0, model.geo.addPoint(0, 0, 0, 1 / n))
        for direction in ((1, 0, 0), (0, 1, 0), (0, 0, 1)):
            swept = model.geo.extrude([swept], *direction, [n] if self.structured else [])[1]
        model.geo.synchronize()
        model.mesh.generate(3)
        named = {}
        for _, face in model.getEntities(2):
            box = model.getBoundingBox(2, face)
            axis = min(range(3), key=lambda k: box[3 + k] - box[k])
            named[self.boundaries[2 * axis + round(box[axis])]] = [face]
        return named
