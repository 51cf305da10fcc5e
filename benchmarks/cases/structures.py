"""A beam with large rotations, and a plate that yields. Time counts the loading."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

from . import Case, Script, Setup
from .parts import (
    MUMPS,
    boundary,
    follows,
    held,
    mixed_space,
    plane,
    tolerances,
)


def rolled_beam(setup: Setup) -> Case:
    """Reissner's planar beam, which an end moment rolls into two full turns."""
    n, length = setup.cells(10, 120), 10.0
    domain = mesh.create_interval(setup.comm, n, [0, length])
    W = mixed_space(domain, (2, (2,)), (2, ()))
    w, moment = fem.Function(W, name="w"), fem.Constant(domain, 0.0)
    u, angle = ufl.split(w)
    tangent, cos, sin = ufl.as_vector([1, 0]) + u.dx(0), ufl.cos(angle), ufl.sin(angle)
    stretch, shear = cos * tangent[0] + sin * tangent[1] - 1, cos * tangent[1] - sin * tangent[0]
    energy = (1e4 * stretch**2 + 4e3 * shear**2 + 10 * angle.dx(0) ** 2) / 2
    # Two points a cell, as more would lock in shear.
    work = energy * ufl.dx(degree=2) - moment * angle * boundary(domain, plane(0, length))
    bcs = [held(W.sub(i), plane(0, 0)) for i in range(2)]
    steps = setup.steps or setup.by_size(8, 400)
    case = Case(w, ufl.derivative(work, w), bcs, [], setup.dt or 1 / 400, steps, n)
    case.set_time = follows(moment, lambda t: 4 * np.pi * 10 / length * t)
    case.script = Script(MUMPS, {"rtol": 1e-8, "atol": 1e-6, "max_it": 30})
    return case


def plastic_cycle(setup: Setup) -> Case:
    """A waisted plate in plane strain, pulled, pushed and pulled again.

    It is von Mises plasticity with linear hardening, in MPa, with the return mapping in the form.
    """
    n = setup.cells(3, 20)
    domain = mesh.create_rectangle(setup.comm, [[0.0, 0.0], [2.0, 1.0]], [2 * n, n])
    V = fem.functionspace(domain, ("P", 2, (2,)))
    pull = fem.Constant(domain, 0.0)
    bcs = [held(V.sub(i), plane(i, 0), fem.Constant(domain, 0.0)) for i in range(2)]
    bcs.append(held(V.sub(0), plane(0, 2), pull))
    points = domain.geometry.x
    points[:, 1] *= 1 - 0.4 * np.exp(-((points[:, 0] / 0.6) ** 2))

    # The plastic strain's xx, yy and xy, and the accumulated plastic strain.
    element = basix.ufl.quadrature_element("triangle", (4,), degree=2)
    u, past = fem.Function(V, name="u"), fem.Function(fem.functionspace(domain, element))
    shear, bulk, strength, hardening = 27e3, 58e3, 250.0, 2e3
    e, v = ufl.sym(grad(u)), ufl.TestFunction(V)
    xx, yy = (e[i, i] - ufl.tr(e) / 3 - past[i] for i in range(2))
    xy = e[0, 1] - past[2]
    trial = 2 * shear * ufl.sqrt(3 * (xx**2 + yy**2 + xx * yy + xy**2) + 1e-30)
    excess = trial - strength - hardening * past[3]
    # A point that has just yielded counts as elastic, whatever the rounding: it may unload.
    flow = ufl.conditional(excess > 1e-8 * strength, excess, 0) / (3 * shear + hardening)
    returned = 3 * shear * flow / trial
    deviator = 2 * shear * (1 - returned) * ufl.as_matrix([[xx, xy], [xy, yy]])
    F = (inner(deviator, grad(v)) + bulk * ufl.tr(e) * ufl.div(v)) * ufl.dx(degree=2)
    growth = ufl.as_vector([returned * xx, returned * yy, returned * xy, flow])
    update, scratch = fem.Expression(past + growth, element.custom_quadrature()[0]), past.copy()

    def after_step() -> None:
        scratch.interpolate(update)
        past.x.array[:] = scratch.x.array

    steps = setup.steps or setup.by_size(12, 40)
    case = Case(u, F, bcs, [], setup.dt or 1 / 8, steps, n, after_step=after_step, memory=[past])
    case.set_time = follows(pull, lambda t: 0.016 * (abs((t - 1) % 4 - 2) - 1))
    case.script, case.is_symmetric = Script(MUMPS | tolerances(1e-8, 1e-8)), True
    return case


CASES = {"rolled-beam": rolled_beam, "plastic-cycle": plastic_cycle}
EVERYDAY = dict.fromkeys(CASES, "tuning")
