"""Moving fronts: in these the first guess and an old Jacobian are poor where it matters."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

from . import Case, Script, Setup, StepControl
from .mixtures import cahn_hilliard
from .parts import (
    FULL_STEPS,
    MUMPS,
    boundary,
    follows,
    held,
    mixed_space,
    plane,
    tolerances,
)

_MOST_STEPS = 5000


def melting(setup: Setup) -> Case:
    """A cold plate with latent heat, under a heater that is on for 20 steps and off for 10."""
    n, dt = setup.cells(12, 64), setup.dt or 1e-3
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 1))
    T, v, x = fem.Function(V, name="T"), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    T.x.array[:] = -0.5
    old, k, power = T.copy(), fem.Constant(domain, dt), fem.Constant(domain, 0.0)

    def liquid(temperature: Any) -> Any:
        return (1 + ufl.tanh(temperature / 0.05)) / 2

    heater = power * ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2) / 0.02)
    F = ((T - old + 2 * (liquid(T) - liquid(old))) / k - heater) * v
    F += (1 - 0.5 * liquid(T)) * inner(grad(T), grad(v))
    bcs = [held(V, plane(1, 0), fem.Constant(domain, -0.5))]
    case = Case(T, F * ufl.dx(degree=2), bcs, [old], dt, setup.steps or setup.by_size(25, 115), n)
    case.set_time = follows(power, lambda t: 250.0 * ((t - 1e-9) % 0.03 < 0.02))
    case.script = Script(MUMPS | tolerances(1e-8, 1e-10))
    return case


def infiltration(setup: Setup) -> Case:
    """Two showers on a dry loam: Richards' equation with van Genuchten's curves, in m and days."""
    n, dt = setup.cells(10, 50), setup.dt or 1e-3
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 1))
    head, v = fem.Function(V, name="head"), ufl.TestFunction(V)
    head.interpolate(lambda x: -1 - x[1])
    old, k, rain = head.copy(), fem.Constant(domain, dt), fem.Constant(domain, 0.0)
    m = 1 - 1 / 1.56

    def saturation(h: Any) -> Any:
        return (1 + (3.6 * ufl.max_value(-h, 1e-6)) ** 1.56) ** -m

    wet = saturation(head)
    conductivity = 0.25 * ufl.sqrt(wet) * (1 - (1 - wet ** (1 / m)) ** m) ** 2
    flux = conductivity * (grad(head) + ufl.as_vector([0, 1]))
    F = 0.35 * (wet - saturation(old)) / k * v * ufl.dx(scheme="vertex", degree=1)
    F += inner(flux, grad(v)) * ufl.dx(degree=2)
    F -= rain * v * boundary(domain, lambda x: plane(1, 1)(x) & (x[0] < 0.5 + 1e-9))
    bcs = [held(V, plane(1, 0), fem.Constant(domain, -1.0))]

    def resize(size: float, iterations: int) -> float:
        return min(size * (1.3 if iterations <= 4 else 0.7 if iterations >= 7 else 1), 0.02)

    case = Case(head, F, bcs, [old], dt, setup.steps or _MOST_STEPS, n)
    case.control = StepControl(k, setup.by_size(0.05, 1.4), resize)
    case.set_time = follows(rain, lambda t: 0.12 * (t % 1 < 0.5))
    case.script = Script(MUMPS | tolerances(1e-8, 1e-11) | {"snes_max_it": 15})
    return case


def spinodal(setup: Setup) -> Case:
    """Cahn-Hilliard from noise, stopping on the increment."""
    resolution, steps = setup.resolution or setup.by_size(16, 80), setup.by_size(4, 30)
    case = cahn_hilliard(replace(setup, resolution=resolution, steps=setup.steps or steps))
    options = MUMPS | FULL_STEPS | tolerances(0, 0) | {"snes_stol": 1.5e-10}
    return replace(case, script=Script(options))


def trap_front(setup: Setup) -> Case:
    """Hydrogen implanted in tungsten fills traps, rests, and is implanted again. In SI units."""
    n, dt, depth = setup.cells(50, 1000), setup.dt or 1e-2, 2e-5
    domain = mesh.create_interval(setup.comm, n, [0, depth])
    W = mixed_space(domain, (1, ()), (1, ()))
    w, old, x = fem.Function(W, name="c"), fem.Function(W), ufl.SpatialCoordinate(domain)[0]
    (mobile, trapped), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    k, flux = fem.Constant(domain, dt), fem.Constant(domain, 0.0)
    trapping = 1e-23 * mobile * (8e25 - trapped) - 1e-2 * trapped
    source = flux * ufl.exp(-(((x - 4e-7) / 2e-7) ** 2)) / (2e-7 * np.pi**0.5)
    F = ((mobile - old[0]) / k + trapping - source) * v + 5e-12 * mobile.dx(0) * v.dx(0)
    F += ((trapped - old[1]) / k - trapping) * q
    bcs = [held(W.sub(0), plane(0, end)) for end in (0, depth)]

    def resize(size: float, iterations: int) -> float:
        return min(size * (1.1 if iterations < 4 else 0.9 if iterations > 4 else 1), 1.0)

    case = Case(w, F * ufl.dx(degree=3), bcs, [old], dt, setup.steps or _MOST_STEPS, n)
    case.control = StepControl(k, setup.by_size(0.2, 400.0), resize)
    case.set_time = follows(flux, lambda t: 2.5e19 * (t % 260 < 200))
    case.script = Script(MUMPS | FULL_STEPS | tolerances(1e-10, 1e8) | {"snes_max_it": 30})
    return case


CASES = {
    "melting": melting,
    "infiltration": infiltration,
    "spinodal": spinodal,
    "trap-front": trap_front,
}
EVERYDAY = dict.fromkeys(CASES, "tuning") | {"infiltration": "check"}
