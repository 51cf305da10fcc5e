"""Linearly implicit steps of M·du/dt = -F(u), which are Newton's with J + M/Δt in place of J."""

import math

import numpy as np

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear.rescue.path import Path, Point, Step
from dolfinx_aa.nonlinear.rescue.shift import pseudo_mass
from dolfinx_aa.problem.problem import Problem


class Flow:
    """Construction assembles the first Jacobian. All methods are collective.

    Attributes:
        first: Where it starts.
        shift: 1/Δt.
        mass: The diagonal of M. It has the Jacobian's sign, whichever way F was written.
    """

    mass: np.ndarray

    def __init__(self, problem: Problem, path: Path, first: Point) -> None:
        self._problem, self._path = problem, path
        self.shift = problem.tuning.rescue.first_shift
        self.first = first
        if not self._find_mass():
            # A power law has no useful Jacobian at rest, but has one arbitrarily near.
            noise = problem.random() * problem.layout.spread(problem.nudges(first.x))
            self.first = path.at(first.x + noise, first.miss)
            self._find_mass()
        self._signs = np.sign(self.mass)

    def localise(self) -> None:
        """Take the last Jacobian's diagonal as M, which gives each row a time step of its own."""
        self.mass = self._signs * np.abs(self._path.diagonal())

    def step(self, point: Point, downhill: bool = False) -> tuple[Step, float]:
        """Factor the last Jacobian, with a larger shift if it is singular or leads uphill.

        Returns:
            The step, and the Rayleigh quotient of J + M/Δt along it, in the units of `shift`.
        """
        while True:
            step, rate = self._try(point)
            if step is not None and (rate > 0 or not downhill):
                return step, rate
            self.shift *= 100 if step is None else 4
            self.shift = max(self.shift, -2 * rate)

    def slope(self, step: Step, residual: np.ndarray) -> float:
        """That of the energy along a step, if F is the gradient of one."""
        return self._problem.ranks.dot(step.x, self._signs * residual).real

    def _find_mass(self) -> bool:
        ranks = self._problem.ranks
        self._path.linearise(self.first)
        diagonal = self._path.diagonal()
        self.mass = pseudo_mass(self._problem, diagonal)
        return ranks.any(self.mass.any()) and not ranks.any(not np.isfinite(diagonal).all())

    def _try(self, point: Point) -> tuple[Step | None, float]:
        try:
            self._path.factor(self.shift * self.mass)
            step = self._path.newton_step(point)
        except Breakdown:
            return None, 0.0
        inertia = self._problem.ranks.dot(step.x, np.abs(self.mass) * step.x).real
        if not 0 < inertia < math.inf:
            return None, 0.0
        return step, -self.slope(step, self._path.lifted(point)) / inertia
