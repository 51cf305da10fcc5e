"""Kinds of problem with one transported field: offsets, terms that switch, and shocks."""

import numpy as np
import ufl

from .problem import Draw, Problem


def _plate(draw: Draw, offset: float, softening: float, cooling: float) -> Problem:
    """A chopped heater on a plate, whose edge is cooled for a while and then insulated."""
    p = Problem(draw, draw.mesh(2), offset=offset)
    (T,), (v,), power, transfer = p.values, p.tests, p.constant(0.0), p.constant(0.0)
    spot = ufl.exp(-30 * ((p.x[0] - 0.7) ** 2 + (p.x[1] - 0.2) ** 2))
    conductivity = p.constant(draw.log(1e-4, 0.1)) * (1 + p.constant(softening) * T**2)
    p.F = ((p.rate() - power * spot) * v + p.diffusion(conductivity)) * p.dx
    p.F += transfer * T * v * p.ds
    period, switch = draw.one_of(4, 6, 10), draw.one_of(3, 5, 8)

    def load(t: float) -> None:
        power.value = 0.3 if (t - 0.25) % period < period / 2 else 0.0
        transfer.value = cooling if (t - 0.25) // switch % 2 == 0 else 0.0

    p.load, p.steps = load, 16
    return p


def offset(draw: Draw) -> Problem:
    """Changes on an offset up to a million times as large."""
    return _plate(draw, draw.one_of(1e6, draw.log(1e2, 1e6)), draw.one_of(0.0, 0.1, 2.0), 0.0)


def linear(draw: Draw) -> Problem:
    """One Newton step is exact."""
    p = _plate(draw, 0.0, 0.0, draw.one_of(0.0, 1.0))
    p.is_linear = True
    return p


def robin_switch(draw: Draw) -> Problem:
    """A Robin term, stiff enough to pin the edge, is switched off and on through a Constant."""
    return _plate(draw, 0.0, draw.one_of(0.0, 0.1, 2.0), draw.log(1e3, 1e12))


def thermostat(draw: Draw) -> Problem:
    """A stiff sink acts only above a threshold, so it switches with no change in any Constant."""
    p = Problem(draw, draw.mesh(1))
    (T,), (v,), power = p.values, p.tests, p.constant(0.0)
    excess = T - p.constant(draw.between(0.2, 0.6))
    sink = p.constant(draw.log(1e2, 1e9)) * ufl.conditional(excess > 0, excess, 0)
    spread = p.constant(draw.log(1e-6, 1e-4))
    nodal = p.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    p.F = ((p.rate() + sink - power * (0.5 + p.x[0])) * v + p.diffusion(spread)) * nodal
    pace, p.suits_line_search, p.suits_krylov = draw.between(0.5, 1), draw.chance(0.1), False
    p.overshoots = True
    p.load, p.steps = lambda t: p.assign(power, 0.3 * np.sin(pace * t)), 14
    return p


def shock(draw: Draw) -> Problem:
    """Burgers' equation steepens a wave into a moving layer, in some draws on an offset."""
    p = Problem(draw, draw.mesh(1, fewest=100), offset=draw.one_of(0.0, draw.log(1, 1e4)))
    (speed,), (v,) = p.values, p.tests
    viscosity = p.constant(draw.log(4e-3, 3e-2))
    p.F = ((p.rate() + speed * speed.dx(0)) * v + p.diffusion(viscosity)) * p.dx
    p.start(0, lambda x: np.exp(-20 * x[0] ** 2))
    inflow, pace = p.hold(0, 0, 0.0, 1.0), draw.between(0, 8)
    p.load = lambda t: inflow(1 + 0.3 * np.sin(pace * t))
    p.dt.value, p.noise = draw.log(2e-3, 8e-2), 10 * p.noise
    return p
