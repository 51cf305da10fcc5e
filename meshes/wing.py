"""The airfoil's channel, extruded to three dimensions."""

from dataclasses import dataclass

import gmsh

from .airfoil import Airfoil
from .channel import BOUNDARIES
from .geometry import require_positive


@dataclass(frozen=True)
class Wing(Airfoil):
    """Layers of tetrahedra along z. The two planes that end the span are its ``sides``."""

    span: float = 0.5
    layers: int = 8

    dimension = 3
    boundaries = (*BOUNDARIES, "sides")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(span=self.span, layers=self.layers)

    def build(self) -> dict[str, list[int]]:
        model, curves = gmsh.model, super().build()
        (section,) = model.getEntities(2)
        far_side = model.geo.extrude([section], 0, 0, self.span, [int(self.layers)])[0]
        model.geo.synchronize()
        model.mesh.generate(3)
        named = {"sides": [section[1], far_side[1]]}
        for name, tags in curves.items():
            faces = {int(face) for tag in tags for face in model.getAdjacencies(1, tag)[0]}
            named[name] = sorted(faces - {section[1]})
        return named
