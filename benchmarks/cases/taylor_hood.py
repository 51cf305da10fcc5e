"""Flows in P2/P1, as scripts pose them."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner

from . import Case, Script, Setup
from .flow import channel, channel_flow
from .geometries import DIAMETER, HEIGHT, Cylinder
from .parts import (
    FULL_STEPS,
    MUMPS,
    everywhere,
    held,
    mixed_space,
    origin,
    plane,
    tolerances,
)


def _cavity(setup: Setup, n: int, viscosity: Any) -> Case:
    """Steady flow from rest in the unit square, under a lid that slows towards the corners."""
    domain = mesh.create_unit_square(setup.comm, n, n)
    W = mixed_space(domain, (2, (2,)), (1, ()))
    w, walls = fem.Function(W, name="flow"), fem.Function(W.sub(0).collapse()[0])
    walls.interpolate(lambda x: np.array([plane(1, 1)(x) * (1 - (2 * x[0] - 1) ** 8), 0 * x[0]]))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    rate = ufl.sym(grad(u))
    F = inner(grad(u) * u, v) + 2 * viscosity(rate) * inner(rate, grad(v)) - p * div(v) - div(u) * q
    bcs = [held(W.sub(0), everywhere, walls)]
    return Case(w, F * ufl.dx(degree=5), bcs, [], 0.0, 1, n, is_saddle_point=True)


def cavity_pinned(setup: Setup) -> Case:
    """At Re = 400, with the pressure pinned in a corner."""
    case = _cavity(setup, setup.cells(12, 80), lambda _: 1 / 400)
    case.bcs.append(held(case.u.function_space.sub(1), origin, dimension=0))
    return replace(case, script=Script(MUMPS | tolerances(1e-9, 1e-10)))


def cavity_floating(setup: Setup) -> Case:
    """A shear-thinning Carreau fluid. The pressure is not pinned: its mean is taken off after."""
    n = setup.cells(8, 50)
    case = _cavity(setup, n, lambda rate: 0.02 * (1 + 2 * inner(rate, rate)) ** -0.15)
    mean, pressure = fem.form(case.u[2] * ufl.dx), case.u.function_space.sub(1).dofmap.list

    def after_step() -> None:
        case.u.x.array[np.unique(pressure)] -= setup.comm.allreduce(fem.assemble_scalar(mean))

    options = MUMPS | FULL_STEPS | tolerances(1e-8, 1e-10)
    return replace(case, after_step=after_step, script=Script(options))


def cylinder_wake(setup: Setup) -> Case:
    """The first second of the flow past a cylinder, as the inflow rises to Re = 100."""
    resolution = setup.resolution or setup.by_size(0.3, 1.0)
    case = channel_flow(
        *channel(setup, Cylinder(resolution), (0, HEIGHT)),
        lambda t: 1.5 * np.sin(np.pi * min(t, 0.5)) ** 2,
        setup.dt or 0.02,
        None,
        2 / DIAMETER,
    )
    steps, script = setup.steps or setup.by_size(4, 50), Script(MUMPS, {"rtol": 1e-8})
    return replace(case, steps=steps, resolution=resolution, script=script)


def buoyancy(setup: Setup) -> Case:
    """Air in a square heated from one side, at Ra = 1e5. Each field is a block."""
    n, dt = setup.cells(6, 32), setup.dt or 2e-3
    domain = mesh.create_unit_square(setup.comm, n, n)
    spaces = [fem.functionspace(domain, e) for e in (("P", 2, (2,)), ("P", 1), ("P", 2))]
    u, p, T = (fem.Function(V, name=name) for V, name in zip(spaces, "upT", strict=True))
    (v, q, s), k = map(ufl.TestFunction, spaces), fem.Constant(domain, dt)
    T.interpolate(lambda x: 0.5 - x[0])
    u_old, T_old, dx = u.copy(), T.copy(), ufl.dx(degree=5)
    momentum = inner((u - u_old) / k + grad(u) * u, v) + 0.71 * inner(grad(u), grad(v))
    F = [
        (momentum - p * div(v) - 0.71e5 * T * v[1]) * dx,
        -div(u) * q * dx,
        (((T - T_old) / k + inner(u, grad(T))) * s + inner(grad(T), grad(s))) * dx,
    ]
    bcs = [held(spaces[0], everywhere), held(spaces[1], origin, dimension=0)]
    bcs += [held(spaces[2], plane(0, x), fem.Constant(domain, 0.5 - x)) for x in (0.0, 1.0)]
    # The pinned pressure needs a diagonal block to put its 1 in.
    J = [[ufl.derivative(row, w) for w in (u, p, T)] for row in F]
    J[1][1] = fem.Constant(domain, 0.0) * ufl.TrialFunction(spaces[1]) * q * dx
    J[1][2] = J[2][1] = None

    def after_step() -> None:
        u_old.x.array[:], T_old.x.array[:] = u.x.array, T.x.array

    case = Case([u, p, T], F, bcs, [], dt, setup.steps or setup.by_size(3, 25), n, J=J)
    case.after_step, case.memory, case.is_saddle_point = after_step, [u_old, T_old], True
    case.script = Script(MUMPS | FULL_STEPS | tolerances(1e-8, 1e-9))
    return case


CASES = {
    "cavity-pinned": cavity_pinned,
    "cavity-floating": cavity_floating,
    "cylinder-wake": cylinder_wake,
    "buoyancy": buoyancy,
}
EVERYDAY = dict.fromkeys(CASES, "tuning") | {"cylinder-wake": "check"}
