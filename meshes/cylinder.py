"""Schäfer and Turek's cylinder in a channel."""

from dataclasses import dataclass

import gmsh

from .channel import BOUNDARIES, mesh_channel
from .geometry import Geometry, require_positive

LENGTH, HEIGHT, DIAMETER, CENTRE = 2.2, 0.41, 0.1, (0.2, 0.2)


@dataclass(frozen=True)
class Cylinder(Geometry):
    """Curved second-order triangles, which get smaller in proportion to ``resolution``."""

    resolution: float = 1.0

    dimension = 2
    boundaries = BOUNDARIES

    def __post_init__(self) -> None:
        require_positive(resolution=self.resolution)

    def build(self) -> dict[str, list[int]]:
        geo, (x, y), radius = gmsh.model.geo, CENTRE, DIAMETER / 2
        centre = geo.addPoint(x, y, 0)
        ends = [
            geo.addPoint(x + radius * a, y + radius * b, 0)
            for a, b in ((1, 0), (0, 1), (-1, 0), (0, -1))
        ]
        arcs = [geo.addCircleArc(ends[i], centre, ends[(i + 1) % 4]) for i in range(4)]
        sizes = (0.005 / self.resolution, 0.02 / self.resolution, 0.04 / self.resolution)
        named = mesh_channel((0, LENGTH, 0, HEIGHT), arcs, (0.2, 1.2, 0.1, 0.3), sizes, 0.2)
        gmsh.model.mesh.setOrder(2)
        return named
