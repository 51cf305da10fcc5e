"""From a seed to a problem, and to the settings that a script might solve it with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import heat, reactions, solids
from .problem import Draw, Problem
from .solvers import INEXACT, WAYS, Settings

KINDS: dict[str, Callable[[Draw], Problem]] = {
    build.__name__: build
    for build in (
        reactions.recombination,
        reactions.bistable,
        solids.buckling,
        heat.robin_switch,
        heat.thermostat,
        solids.contact,
        heat.offset,
        heat.linear,
        reactions.zero_field,
        reactions.growing_field,
        reactions.front,
        heat.shock,
        reactions.kinetics,
        solids.bending,
        solids.plasticity,
        reactions.adaptive_phase,
        reactions.adaptive_front,
        reactions.trapping,
        reactions.spinodal,
    )
}


@dataclass(frozen=True)
class Controller:
    """Lengthens the step after fewer than ``target`` iterations, and shortens it after more."""

    target: int
    grow: float
    shrink: float

    def factor(self, count: int) -> float:
        """The next step over this one."""
        return self.grow if count < self.target else self.shrink if count > self.target else 1.0


@dataclass(frozen=True)
class Trial:
    """All that a seed stands for. Without a controller, the steps do not depend on the count."""

    seed: int
    kind: str
    problem: Problem
    settings: Settings
    controller: Controller | None
    priced_as_large: bool
    is_reproducible: bool

    def __str__(self) -> str:
        p = self.problem
        return (
            f"seed {self.seed} {self.kind} ({p.u.x.petsc_vec.getSize()} unknowns, "
            f"unit {p.units[0]:.0e}{', priced as large' * self.priced_as_large}; {self.settings})"
        )


def kind_of(seed: int) -> str:
    """Seeds go through the kinds in turn."""
    return list(KINDS)[seed % len(KINDS)]


def generate(seed: int, comm: Any) -> Trial:
    """Any six rounds of the kinds give each kind each way in, with both prices.

    Every other six leave the plug-in to compile when it likes, and to time callbacks. In every
    sixth six, the script's Jacobian or linear solver is inexact.
    """
    turn = sum(divmod(seed, len(KINDS)))
    way, rng = WAYS[turn % len(WAYS)], np.random.default_rng(seed)
    criterion = str(rng.choice(["residual", "increment", "either", "own test"], p=_CRITERIA[way]))
    # NewtonSolver divides the residual by an increment, so they must have one unit.
    draw = Draw(rng, comm, may_scale_rows=(way, criterion) != ("NewtonSolver", "residual"))
    problem = KINDS[kind_of(seed)](draw)
    settings = _settings(draw, problem, way, criterion)
    controller = None
    if problem.adapts:
        problem.steps = 24
        target = draw.one_of(3, 4) + (criterion == "increment")
        controller = Controller(target, draw.between(1.1, 1.4), draw.between(0.5, 0.9))
    block = seed // (6 * len(KINDS))
    if block % 6 == 5:
        settings = _made_inexact(settings, draw, problem)
    is_reproducible = block % 2 == 0
    return Trial(seed, kind_of(seed), problem, settings, controller, turn % 2 == 1, is_reproducible)


_CRITERIA = {
    "NewtonSolver": (0.5, 0.5, 0, 0),
    "NonlinearProblem": (0.25, 0.25, 0.4, 0.1),
    "SNES": (0.25, 0.25, 0.4, 0.1),
}


def _made_inexact(settings: Settings, draw: Draw, problem: Problem) -> Settings:
    inexact = draw.one_of(
        *(each for each in INEXACT if problem.suits_krylov or "cycle" not in each)
    )
    return replace(settings, inexact=inexact, linear="lu", max_it=50)


def _settings(draw: Draw, problem: Problem, way: str, criterion: str) -> Settings:
    is_snes = way != "NewtonSolver"
    rtol = draw.one_of(1e-4, 1e-6, 1e-8, 1e-8, 1e-8, 1e-9, 1e-10)
    atol = draw.one_of(1e-10, 1e-12) * problem.noise
    if criterion == "increment":
        atol = 0.0 if is_snes else atol * float(problem.units[0])
    elif criterion == "either":  # as PETSc's defaults are
        atol = 1e-50 * problem.row_unit
    else:
        atol *= problem.row_unit
    krylov = problem.suits_krylov and draw.chance(0.35)
    searches = is_snes and problem.suits_line_search
    return Settings(
        way,
        criterion,
        rtol,
        atol,
        max_it=draw.one_of(12, 25, 50, 50),
        line_search=draw.one_of("none", "none", "bt", "bt", "cp") if searches else "none",
        linear=draw.one_of("jacobi", "bjacobi", "gamg") if krylov else draw.one_of("lu", "mumps"),
        linear_rtol=draw.one_of(1e-4, 1e-5, 1e-8, 1e-12),
        divergence=1e100 if problem.overshoots else 1e4,
    )
