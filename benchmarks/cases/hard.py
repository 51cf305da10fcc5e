"""Single solves that have a root, which Newton's full steps miss from the natural first guess.

They are in ``HARD``, and not in ``CASES``, as no other method gives an answer to compare with.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, exp, grad, inner

from . import Case, Setup
from .parts import Marker, boundary, everywhere, held, mixed_space, origin, plane

dx = ufl.dx(degree=4)


def _square(setup: Setup, small: int = 24) -> Any:
    n = setup.cells(small, 2 * small)
    return mesh.create_unit_square(setup.comm, n, n)


def _unknown(domain: Any, element: tuple = ("P", 1)) -> tuple[Any, Any, Any]:
    V = fem.functionspace(domain, element)
    return V, fem.Function(V, name="u"), ufl.TestFunction(V)


def _at(V: Any, where: Marker, value: float) -> Any:
    return held(V, where, fem.Constant(V.mesh, float(value)))


def _steady(u: Any, F: Any, bcs: list[Any]) -> Case:
    return Case(u, F, bcs, [], 0.0, 1, 0)


def diode(setup: Setup) -> Case:
    """A p-n junction under forward bias, in quasi-Fermi levels and thermal volts, from zero."""
    domain = mesh.create_unit_interval(setup.comm, setup.cells(200, 800))
    W = mixed_space(domain, (1, ()), (1, ()), (1, ()))
    w, (v, r, s) = fem.Function(W, name="w"), ufl.TestFunctions(W)
    potential, of_electrons, of_holes = ufl.split(w)
    intrinsic, bias, x = 1e-6, 20.0, ufl.SpatialCoordinate(domain)[0]
    n, p = intrinsic * exp(potential - of_electrons), intrinsic * exp(of_holes - potential)
    recombination = (n * p - intrinsic**2) / (n + p + 2 * intrinsic)
    F = 1e-4 * potential.dx(0) * v.dx(0) - (p - n + ufl.tanh(80 * (x - 0.5))) * v
    F += n * of_electrons.dx(0) * r.dx(0) - recombination * r
    F += p * of_holes.dx(0) * s.dx(0) + recombination * s
    built_in = np.arcsinh(0.5 / intrinsic)
    contacts = {0: (bias - built_in, bias, bias), 1: (built_in, 0, 0)}
    bcs = [_at(W.sub(i), plane(0, end), at[i]) for end, at in contacts.items() for i in range(3)]
    return _steady(w, F * dx, bcs)


def gate(setup: Setup) -> Case:
    """A gate inverts a doped semiconductor: the Poisson-Boltzmann equation, from zero."""
    domain = _square(setup)
    V, u, v = _unknown(domain)
    F = (1e-3 * dot(grad(u), grad(v)) + (2e-7 * ufl.sinh(u) + 1) * v) * dx
    F += 0.02 * (u - 60) * v * boundary(domain, lambda x: plane(1, 1)(x) & (x[0] < 0.501))
    return _steady(u, F, [])


def dry_soil(setup: Setup) -> Case:
    """Water from a pond enters dry loam in one long step: Richards and van Genuchten."""
    V, head, v = _unknown(_square(setup))
    head.x.array[:] = -10.0

    def saturation(h: Any) -> Any:
        return (1 + (3 * ufl.max_value(-h, 1e-3)) ** 2) ** -0.5

    S = saturation(head)
    conductivity = ufl.sqrt(S) * (1 - ufl.sqrt(1 - S**2)) ** 2
    F = 0.3 * conductivity * (dot(grad(head), grad(v)) + v.dx(1)) * dx
    F += (S - (1 + 30.0**2) ** -0.5) * v * ufl.dx(scheme="vertex", degree=1)
    return _steady(head, F, [_at(V, lambda x: plane(1, 1)(x) & (x[0] < 0.34), 0)])


def ignition(setup: Setup) -> Case:
    """A reactor beyond its ignition point, from cold: only the burning state exists."""
    V, u, v = _unknown(_square(setup))
    F = dot(grad(u), grad(v)) - 9 * exp(u / (1 + 0.15 * u)) * v
    return _steady(u, F * dx, [held(V, everywhere)])


def burner(setup: Setup) -> Case:
    """A flame on a flat burner, in temperature and fuel, from straight profiles."""
    domain = mesh.create_interval(setup.comm, setup.cells(200, 800), [0, 20])
    W = mixed_space(domain, (1, ()), (1, ()))
    w, (v, q) = fem.Function(W, name="w"), ufl.TestFunctions(W)
    w.sub(0).interpolate(lambda x: np.minimum(x[0] / 10, 1))
    w.sub(1).interpolate(lambda x: 1 - np.minimum(x[0] / 10, 1))
    T, fuel = ufl.split(w)
    burning = 50 * fuel * exp(10 * (T - 1) / (1 + 0.8 * (T - 1)))
    F = T.dx(0) * v.dx(0) + (0.5 * T.dx(0) - burning) * v
    F += fuel.dx(0) * q.dx(0) + (0.5 * fuel.dx(0) + burning) * q
    inflow = 0.5 * (fuel - 1) * q * boundary(domain, plane(0, 0))
    return _steady(w, F * dx + inflow, [_at(W.sub(0), plane(0, 0), 0)])


def _rubber(u: Any, v: Any, bulk: float) -> Any:
    deformation = ufl.variable(ufl.Identity(2) + grad(u))
    volume = ufl.ln(ufl.det(deformation))
    energy = inner(deformation, deformation) / 2 - volume + bulk / 2 * volume**2
    return inner(ufl.diff(energy, deformation), grad(v)) * dx


def whip(setup: Setup) -> Case:
    """A slender cantilever bends through a right angle under its own weight."""
    cells = [setup.cells(40, 160), 2]
    V, u, v = _unknown(mesh.create_rectangle(setup.comm, [[0, 0], [30, 1]], cells), ("P", 2, (2,)))
    return _steady(u, _rubber(u, v, 5) + 4e-4 * v[1] * dx, [held(V, plane(0, 0))])


def bushing(setup: Setup) -> Case:
    """One end of a rubber bar is turned by 100 degrees and moved, through its Dirichlet values."""
    n = setup.cells(6, 16)
    domain = mesh.create_rectangle(setup.comm, [[0, -0.5], [4, 0.5]], [4 * n, n])
    V, u, v = _unknown(domain, ("P", 2, (2,)))
    angle, turned = np.radians(100), fem.Function(V)
    turned.interpolate(lambda x: (-1.5 - np.sin(angle) * x[1], 2.2 + (np.cos(angle) - 1) * x[1]))
    return _steady(u, _rubber(u, v, 5), [held(V, plane(0, 0)), held(V, plane(0, 4), turned)])


def heated_cavity(setup: Setup) -> Case:
    """Air between a hot and a cold wall at Ra = 1e6, from rest."""
    domain = _square(setup, 14)
    domain.geometry.x[:, :2] = (1 - np.cos(np.pi * domain.geometry.x[:, :2])) / 2
    W = mixed_space(domain, (2, (2,)), (1, ()), (2, ()))
    w, (v, q, s) = fem.Function(W, name="w"), ufl.TestFunctions(W)
    u, p, T = ufl.split(w)
    F = 0.71 * (inner(grad(u), grad(v)) - 1e6 * T * v[1]) + dot(grad(u) * u, v)
    F += dot(grad(T), grad(s)) + dot(u, grad(T)) * s - p * div(v) - q * div(u)
    bcs = [held(W.sub(0), everywhere), held(W.sub(1), origin, dimension=0)]
    bcs += [_at(W.sub(2), plane(0, end), 0.5 - end) for end in (0, 1)]
    return _steady(w, F * dx, bcs)


def radiator(setup: Setup) -> Case:
    """A heated plate that only radiates, from zero, where the Jacobian is singular."""
    domain = _square(setup)
    _, T, v = _unknown(domain)
    F = (20 * dot(grad(T), grad(v)) - 1e5 * ufl.SpatialCoordinate(domain)[0] * v) * dx
    return _steady(T, F + 5.67e-8 * T**4 * v * ufl.ds(degree=4), [])


def paste(setup: Setup) -> Case:
    """A shear-thickening fluid in a duct, from rest, where the Jacobian is not a number."""
    V, u, v = _unknown(_square(setup))
    F = ufl.sqrt(dot(grad(u), grad(u))) * dot(grad(u), grad(v)) - 10 * v
    return _steady(u, F * dx, [held(V, everywhere)])


def tent(setup: Setup) -> Case:
    """A minimal surface on a steep frame."""
    V, u, v = _unknown(_square(setup))
    frame = fem.Function(V)
    frame.interpolate(lambda x: 2 * np.sin(2 * np.pi * (x[0] + x[1])))
    F = dot(grad(u), grad(v)) / ufl.sqrt(1 + dot(grad(u), grad(u)))
    return _steady(u, F * dx, [held(V, everywhere, frame)])


HARD: dict[str, Callable[[Setup], Case]] = {
    build.__name__.replace("_", "-"): build
    for build in (
        *(diode, gate, dry_soil, ignition, burner, whip, bushing),
        *(heated_cavity, radiator, paste, tent),
    )
}
