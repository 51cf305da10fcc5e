"""Staggered loops: solves that take turns until nothing changes, in each of several steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

from . import Setup
from .parts import boundary, held, plane

dx = ufl.dx(degree=2)


class Stage(NamedTuple):
    """One solve of a sweep, with Functions for its bounds if it has any."""

    F: Any
    u: Any
    bcs: list[Any]
    bounds: tuple[Any, Any] | None = None


@dataclass
class Loop:
    """The sweep is repeated until the last stage's unknown changes by less than ``atol``.

    Attributes:
        begin: Gets ready for the step with this number, from 1.
        lagged: Takes the values of that unknown at the start of each sweep.
    """

    stages: list[Stage]
    steps: int
    begin: Callable[[int], None]
    atol: float
    lagged: Any = None


def _unknown(domain: Any, name: str, element: tuple = ("P", 1)) -> tuple[Any, Any, Any]:
    V = fem.functionspace(domain, element)
    return V, fem.Function(V, name=name), ufl.TestFunction(V)


def _stress(u: Any, shear: float, bulk: float) -> Any:
    return 2 * shear * ufl.sym(grad(u)) + bulk * div(u) * ufl.Identity(2)


def fracture(setup: Setup, power: int = 2) -> Loop:
    """A notched plate is pulled until a crack runs through it: the AT2 or AT1 phase field."""
    n, steps = setup.cells(32, 48, multiple=2), setup.steps or 12
    domain = mesh.create_unit_square(setup.comm, n, n)
    V, u, v = _unknown(domain, "u", ("P", 1, (2,)))
    Q, damage, q = _unknown(domain, "damage")
    lower, upper, pull = damage.copy(), damage.copy(), fem.Constant(domain, np.zeros(2))
    damage.interpolate(lambda x: (abs(x[1] - 0.5) < 1.1 / n) & (x[0] < 0.3))
    upper.x.array[:] = 1
    width, normalisation = 2.5 / n, 2 if power == 2 else 8 / 3
    elastic = ((1 - damage) ** 2 + 1e-6) * inner(_stress(u, 1, 1.5), grad(u)) / 2
    surface = (damage**power / width + width * dot(grad(damage), grad(damage))) / normalisation
    energy = (elastic + surface) * dx

    def begin(step: int) -> None:
        lower.x.array[:] = damage.x.array
        pull.value[:] = np.array([0.6, 1]) * 1.5 * step / steps

    bcs = [held(V, plane(1, 0)), held(V, plane(1, 1), pull)]
    grips = [held(Q, plane(1, 0)), held(Q, plane(1, 1))]  # or the plate would tear off them
    stages = [
        Stage(ufl.derivative(energy, u, v), u, bcs),
        Stage(ufl.derivative(energy, damage, q), damage, grips, (lower, upper)),
    ]
    return Loop(stages, steps, begin, 1e-4)


def footing(setup: Setup) -> Loop:
    """Clay consolidates under a strip load: Biot's equations under the fixed-stress split."""
    n = setup.cells(16, 40)
    domain = mesh.create_unit_square(setup.comm, n, n)
    V, u, v = _unknown(domain, "u", ("P", 2, (2,)))
    Q, p, q = _unknown(domain, "p")
    u_old, p_old, last = u.copy(), p.copy(), p.copy()
    shear, bulk, storage, mobility = 1.0, 0.5, 0.01, 1e-3
    load = v[1] * boundary(domain, lambda x: plane(1, 1)(x) & (x[0] < 0.26))
    solid = (inner(_stress(u, shear, bulk), grad(v)) - p * div(v)) * dx + load
    fluid = (storage * (p - p_old) + div(u - u_old) + (p - last) / (shear + bulk)) * q
    fluid += mobility * dot(grad(p), grad(q))

    def begin(step: int) -> None:
        u_old.x.array[:], p_old.x.array[:] = u.x.array, p.x.array

    bcs = [held(V, plane(1, 0)), held(V.sub(0), plane(0, 0)), held(V.sub(0), plane(0, 1))]
    stages = [Stage(solid, u, bcs), Stage(fluid * dx, p, [held(Q, plane(1, 1))])]
    return Loop(stages, setup.steps or 8, begin, 1e-7, lagged=last)


def joule(setup: Setup) -> Loop:
    """A rising voltage heats a metal, whose resistance grows with its temperature."""
    n = setup.cells(24, 80)
    domain = mesh.create_unit_square(setup.comm, n, n)
    V, potential, v = _unknown(domain, "potential")
    T, voltage = fem.Function(V, name="T"), fem.Constant(domain, 0.0)
    last = T.copy()
    conductivity = 1 / (1 + last)
    current = conductivity * dot(grad(potential), grad(v))
    heat = (1 + T / 10) * dot(grad(T), grad(v))
    heat -= conductivity * dot(grad(potential), grad(potential)) * v

    def begin(step: int) -> None:
        voltage.value = 1.5 * step

    contact = held(V, lambda x: plane(0, 1)(x) & (x[1] < 0.51), voltage)
    stages = [
        Stage(current * dx, potential, [held(V, plane(0, 0)), contact]),
        Stage(heat * dx, T, [held(V, plane(0, 0))]),
    ]
    return Loop(stages, setup.steps or 6, begin, 1e-6, lagged=last)


LOOPS: dict[str, Callable[[Setup], Loop]] = {
    "fracture-at1": lambda setup: fracture(setup, power=1),
    "fracture-at2": fracture,
    "footing": footing,
    "joule": joule,
}
