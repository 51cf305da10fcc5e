"""Kinds of problem from solid mechanics: buckling, contact, and loads that reverse."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .problem import Draw, Problem


def buckling(draw: Draw) -> Problem:
    """An elastica with a small side load is pressed past its first critical load, π²/4."""
    p = Problem(draw, draw.mesh(1))
    (angle,), (v,), thrust = p.values, p.tests, p.constant(0.0)
    side = p.constant(draw.log(1e-3, 0.1) * draw.one_of(-1, 1))
    moment = thrust * ufl.sin(angle) + side * ufl.cos(angle)
    p.F = (p.diffusion(p.constant(1.0)) - moment * v) * p.dx
    p.hold(0, 0, 0.0)
    p.dt.value, p.suits_krylov, p.noise = draw.between(0.25, 0.9), False, 10.0
    peak = draw.one_of(np.inf, 7 * float(p.dt.value))
    p.load = lambda t: p.assign(thrust, min(t, 2 * peak - t))
    return p


def _body(draw: Draw) -> tuple[Problem, Any, Any]:
    p = Problem(draw, draw.mesh(2, 2), 2, vector=True)
    p.suits_krylov = False
    return p, ufl.as_vector(p.values), ufl.as_vector(p.tests)


def _zigzag(t: float, quarter: float) -> float:
    """From 0 to 1, back to -1 and so on, at a constant rate."""
    return 1 - abs((t / quarter + 1) % 4 - 2)


def contact(draw: Draw) -> Problem:
    """A block is pushed against a penalty wall, pulled clear of it, and pushed back."""
    p, u, v = _body(draw)
    strain, lame = ufl.sym(ufl.grad(u)), p.constant(draw.between(0.5, 4))
    stress = 2 * strain + lame * ufl.tr(strain) * ufl.Identity(2)
    overlap = u[0] - p.constant(draw.one_of(0.0, 0.0, 0.3)) * p.x[1] ** 2
    penalty = p.constant(draw.one_of(draw.log(1e3, 1e9), draw.log(1e9, 1e12)))
    touches = ufl.And(p.x[0] > 1 - 1e-9, overlap >= 0)
    pressure = ufl.conditional(touches, penalty * overlap, 0)
    p.F = ufl.inner(stress, ufl.grad(v)) * p.dx + pressure * v[0] * p.ds
    push, quarter = p.hold(0, 0, 0.0), draw.between(2.1, 3.9)
    p.hold(1, 0, 0.0)
    p.suits_line_search = draw.chance(0.2) and not draw.is_large
    p.overshoots = True
    p.load = lambda t: push(_zigzag(t, quarter))
    return p


def bending(draw: Draw) -> Problem:
    """A slender hyperelastic cantilever swings both ways. Newton's residual rises at first."""
    p, u, v = _body(draw)
    depth, weight = draw.between(0.08, 0.25), p.constant(0.0)
    p.mesh.geometry.x[:, 1] *= depth
    deformation = ufl.Identity(2) + ufl.grad(u)
    strain = (deformation.T * deformation - ufl.Identity(2)) / 2
    stress = 2 * strain + p.constant(draw.between(0.5, 3)) * ufl.tr(strain) * ufl.Identity(2)
    p.F = (ufl.inner(deformation * stress, ufl.grad(v)) + weight * v[1]) * p.dx
    p.hold(0, 0, 0.0)
    p.hold(1, 0, 0.0)
    peak, quarter = draw.log(0.3, 3) * depth**2, draw.between(3.1, 5.9)
    p.suits_line_search = peak < 0.6 * depth**2 and not draw.is_large
    p.load = lambda t: p.assign(weight, peak * _zigzag(t, quarter))
    return p


def plasticity(draw: Draw) -> Problem:
    """A von Mises return map with linear hardening, in plane strain, under a cyclic load.

    Each step starts on the yield surface, so rounding decides which tangent Newton gets first.
    Stress is in units of the yield stress, and twice the shear modulus is 1.
    """
    p, u, v = _body(draw)
    history = fem.Function(fem.functionspace(p.mesh, ("DG", 0, (4,))))
    xx, yy, xy, accumulated = (history[i] for i in range(4))
    plastic = ufl.as_matrix([[xx, xy, 0], [xy, yy, 0], [0, 0, -xx - yy]])

    def strain(w: Any) -> Any:
        e = ufl.sym(ufl.grad(w))
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])

    hardening, bulk = p.constant(draw.log(0.005, 0.2)), p.constant(draw.between(0.8, 2))
    trial = ufl.dev(strain(u)) - plastic
    equivalent = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-30)
    excess = equivalent - 1 - hardening * accumulated
    slip = ufl.conditional(excess > 0, excess, 0) / (1.5 + hardening)
    flow = 1.5 * slip * trial / equivalent
    stress = trial - flow + bulk * ufl.tr(strain(u)) * ufl.Identity(3)
    traction = p.constant(0.0)
    p.F = ufl.inner(stress, strain(v)) * p.dx(degree=0)
    p.F -= ufl.conditional(p.x[0] > 1 - 1e-9, traction, 0) * v[1] * p.ds
    p.hold(0, 0, 0.0)
    p.hold(1, 0, 0.0)
    quarter, reach = draw.one_of(3, 4, 5), draw.between(1.2, 3)
    if draw.chance(0.5):
        p.load = lambda t: p.assign(traction, 0.25 * reach * _zigzag(t, quarter))
    else:
        pull = p.hold(draw.one_of(0, 1), 0, 1.0)
        p.load = lambda t: pull(1.5 * reach * _zigzag(t, quarter))

    change = ufl.as_vector([flow[0, 0], flow[1, 1], flow[0, 1], slip])
    updated = fem.Expression(history + change, np.array([[1 / 3, 1 / 3]]), comm=p.comm)
    scratch = fem.Function(history.function_space)

    def commit() -> None:
        scratch.interpolate(updated)
        history.x.array[:] = scratch.x.array

    p.commit = commit
    p.state.append(history)
    return p
