"""A NACA four-digit airfoil in a channel."""

import math
import re
from dataclasses import dataclass

import gmsh
import numpy as np

from .channel import BOUNDARIES, Rectangle, mesh_channel
from .geometry import Geometry, require_positive

_POINTS_A_SIDE = 100


@dataclass(frozen=True)
class Airfoil(Geometry):
    """The leading edge is at the origin. The defaults give about 17,000 nodes.

    Attributes:
        naca: Camber in per cent, its position in tenths, and thickness in per cent.
        chord: Its length.
        angle: Of attack, in degrees, nose up.
        channel: x from, x to, y from, y to.
        resolution: Cells get smaller in proportion to it.
    """

    naca: str = "0030"
    chord: float = 1.0
    angle: float = 0.0
    channel: Rectangle = (-2.0, 8.0, -1.5, 1.5)
    resolution: float = 1.0

    dimension = 2
    boundaries = BOUNDARIES

    def __post_init__(self) -> None:
        require_positive(chord=self.chord, resolution=self.resolution)
        digits = str(self.naca)
        if not re.fullmatch(r"[0-9]{4}", digits) or digits[2:] == "00":
            raise ValueError(
                f"naca must be four digits with a thickness, such as '0030', not {digits!r}."
            )
        if digits[0] != "0" and digits[1] == "0":
            raise ValueError(
                f"naca {digits} has camber but no position for it: set the second digit."
            )
        outline, (x0, x1, y0, y1) = np.vstack(self.sides()), self.channel
        gap = 0.02 * self.chord
        inside = (outline.min(0) > (x0 + gap, y0 + gap)) & (outline.max(0) < (x1 - gap, y1 - gap))
        if not (inside.all() and np.isfinite(self.channel).all()):
            raise ValueError(
                f"The airfoil (chord {self.chord}, angle {self.angle}) does not fit in the channel "
                f"{self.channel}. Enlarge the channel or shorten the chord."
            )

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Points of the upper and the lower side, from the leading to the closed trailing edge."""
        digits = str(self.naca)
        camber, place, thickness = int(digits[0]) / 100, int(digits[1]) / 10, int(digits[2:]) / 100
        x = (1 - np.cos(np.linspace(0, np.pi, _POINTS_A_SIDE))) / 2
        half = (
            5
            * thickness
            * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))
        )
        span = np.where(x < place, place, 1 - place) ** 2
        line = x + 1j * camber * (1 - (x - place) ** 2 / span)
        normal = 1j * np.exp(1j * np.arctan(2 * camber * (place - x) / span))
        turn = self.chord * np.exp(-1j * math.radians(self.angle))
        upper, lower = turn * (line + half * normal), turn * (line - half * normal)
        return np.column_stack([upper.real, upper.imag]), np.column_stack([lower.real, lower.imag])

    def build(self) -> dict[str, list[int]]:
        geo, chord = gmsh.model.geo, self.chord
        upper, lower = self.sides()
        above = [geo.addPoint(x, y, 0) for x, y in upper]
        below = [above[-1], *(geo.addPoint(x, y, 0) for x, y in lower[-2:0:-1]), above[0]]
        tail = upper[-1, 1]
        wake = (0.3 * chord, 6 * chord, tail - 0.5 * chord, tail + 0.5 * chord)
        unit = chord / self.resolution
        sizes = (0.008 * unit, 0.0275 * unit, 0.11 * unit)
        body = [geo.addSpline(above), geo.addSpline(below)]
        return mesh_channel(self.channel, body, wake, sizes, 0.9 * chord)
