"""Kinds of problem with reactions: several roots, fronts, and fields that are zero or small."""

import numpy as np
import ufl

from .problem import Draw, Problem


def recombination(draw: Draw) -> Problem:
    """A second-order sink under a pulsing source. Every node also has a negative root."""
    p = Problem(draw, draw.mesh(2))
    (c,), (v,), source = p.values, p.tests, p.constant(0.0)
    sink, spread = p.constant(draw.log(30, 1e4)), p.constant(draw.log(1e-5, 1e-2))
    shape = 1 + 0.6 * ufl.sin(4 * p.x[1]) * p.x[0]
    p.F = ((p.rate() + sink * c**2 - source * shape) * v + p.diffusion(spread)) * p.dx
    first, depth, pace = draw.log(0.02, 0.5), draw.between(0.7, 1), draw.between(0.4, 1.5)
    p.start(0, lambda x: first + 0 * x[0])
    p.dt.value = draw.log(0.3, 2)
    p.load = lambda t: p.assign(source, 1 + depth * np.sin(pace * t))
    return p


def _allen_cahn(draw: Draw, step: float) -> Problem:
    p = Problem(draw, draw.mesh(2, fewest=120))
    (phase,), (v,) = p.values, p.tests
    width, tilt = p.constant(draw.log(5e-4, 3e-3)), p.constant(0.0)
    p.F = ((p.rate() + phase**3 - phase - tilt) * v + p.diffusion(width)) * p.dx
    height, a, b = draw.log(0.01, 0.6), draw.between(3, 9), draw.between(3, 9)
    p.start(0, lambda x: height * (np.sin(a * x[0] + 1) * np.cos(b * x[1]) + 0.2))
    swing = draw.between(0.02, 0.3)
    p.dt.value, p.load = step, lambda t: p.assign(tilt, swing * np.sin(0.4 * t))
    return p


def bistable(draw: Draw) -> Problem:
    """A double well, with steps around the size beyond which a step has several roots."""
    return _allen_cahn(draw, draw.log(0.4, 1.6))


def adaptive_phase(draw: Draw) -> Problem:
    """The double well from small steps, which the iteration count makes grow."""
    p = _allen_cahn(draw, draw.log(0.005, 0.05))
    p.adapts = True
    return p


def front(draw: Draw) -> Problem:
    """Fisher's equation. An error in the leading edge, where the field is tiny, grows."""
    p = Problem(draw, draw.mesh(1, fewest=150))
    (c,), (v,) = p.values, p.tests
    p.F = ((p.rate() - c * (1 - c)) * v + p.diffusion(p.constant(draw.log(1e-5, 2e-4)))) * p.dx
    width = draw.between(0.03, 0.08)
    p.start(0, lambda x: np.exp(-((x[0] / width) ** 2)))
    p.dt.value, p.steps = draw.between(0.2, 0.5), 40
    return p


def adaptive_front(draw: Draw) -> Problem:
    """Fisher's front, which turns negative if the step is allowed to run away."""
    p = front(draw)
    p.dt.value, p.adapts = draw.log(0.005, 0.05), True
    return p


def trapping(draw: Draw) -> Problem:
    """A solute fills fast traps behind a sharp front. The two equations round differently."""
    p = Problem(draw, draw.mesh(1, 2, fewest=150), 2)
    (free, held), (v, w) = p.values, p.tests
    capture, release = p.constant(draw.log(1e2, 1e5)), p.constant(draw.log(1e2, 1e4))
    sites = p.constant(draw.log(10, 600))
    p.F = (
        (p.rate(0) + sites * (capture * free * (1 - held) - release * held)) * v
        + p.diffusion(p.constant(1.0))
        + (p.rate(1) + (release + capture * free) * held - capture * free) * w
    ) * p.dx
    p.hold(0, 0, 0.0, 1.0)
    p.hold(0, 0, 1.0)
    p.dt.value, p.adapts, p.suits_krylov, p.noise = draw.log(1e-3, 3e-2), True, False, 1e3
    return p


def kinetics(draw: Draw) -> Problem:
    """Stiff binding in a cube, from boundary values that the first guess does not meet."""
    p = Problem(draw, draw.mesh(3, 2, fewest=120), 2)
    (free, bound), (v, w) = p.values, p.tests
    on, off = p.constant(draw.log(10, 150)), p.constant(draw.log(1, 10))
    binding = on * free * (1.5 - bound) - off * bound
    spread = p.constant(draw.log(0.2, 2))
    p.F = ((p.rate(0) + binding) * v + p.diffusion(spread) + (p.rate(1) - binding) * w) * p.dx
    p.hold(0, 2, 0.0, 1.0)
    p.hold(0, 2, 1.0)
    p.dt.value, p.growth = draw.log(1e-3, 1e-2), draw.between(1.1, 1.4)
    return p


def _three_species(draw: Draw, seed: float, leak: float) -> Problem:
    p = Problem(draw, draw.mesh(2, 3), 3)
    (food, grazer, waste), (u, v, w), supply = p.values, p.tests, p.constant(0.0)
    grazing = p.constant(draw.between(2, 5)) * food * grazer
    # Zero but for rounding.
    imbalance = p.constant(leak) * ((food + 1) ** 2 - food * (food + 2) - 1)
    p.F = (
        (p.rate(0) + food**3 + grazing - supply * (1 + p.x[0])) * u
        + (p.rate(1) - grazing) * v
        + (p.rate(2) + waste - grazer**2 - imbalance) * w
        + sum(p.diffusion(p.constant(draw.log(1e-3, 0.1)), field) for field in range(3))
    ) * p.dx
    p.start(0, lambda x: 0.8 + 0.3 * np.cos(5 * x[1]))
    p.start(1, lambda x: seed * (1 + x[0] * x[1]))
    p.dt.value = draw.log(0.02, 0.12)
    p.load = lambda t: p.assign(supply, 0.6 + 0.4 * np.cos(3 * t))
    return p


def zero_field(draw: Draw) -> Problem:
    """Of three species, one stays exactly zero, and one is zero exactly or to rounding."""
    return _three_species(draw, 0.0, draw.one_of(0.0, 1.0))


def growing_field(draw: Draw) -> Problem:
    """A species that starts far below the others, and grows exponentially."""
    p = _three_species(draw, draw.log(1e-9, 1e-3), 0.0)
    p.steps = 25
    return p


def spinodal(draw: Draw) -> Problem:
    """The Cahn-Hilliard equation, whose potential has no time derivative."""
    p = Problem(draw, draw.mesh(2, 2, fewest=200), 2)
    (c, potential), (v, w) = p.values, p.tests
    stiffness = p.constant(draw.log(2e-3, 6e-3))
    p.F = (
        p.rate() * v
        + ufl.dot(ufl.grad(potential), ufl.grad(v))
        + (potential + c - c**3) * w
        - stiffness * ufl.dot(ufl.grad(c), ufl.grad(w))
    ) * p.dx
    a, b = draw.between(5, 11), draw.between(5, 11)
    p.start(0, lambda x: 0.1 + 0.15 * np.cos(a * x[0]) * np.sin(b * x[1] + x[0]))
    p.dt.value, p.adapts, p.suits_krylov = draw.log(3e-4, 4e-3), draw.chance(0.5), False
    return p
