"""Decides when a better operator is worth its price.

Each move is a rent-or-buy decision. Work that a better operator would have saved adds up, across
solves, as regret; the better operator is built once the regret, with what is forecast for this
solve, would have paid for it.
"""

import math

from dolfinx_aa.nonlinear.costs import Costs
from dolfinx_aa.nonlinear.jacobians import Jacobians
from dolfinx_aa.nonlinear.progress import Progress
from dolfinx_aa.preconditioners.jacobian import FrozenJacobian

_MASS_DOMINATES, _NO_MASS = 0.5, 0.01  # values of Explicit.mass_share
_MASS_ITERATIONS_PER_DIGIT = 7.0  # more than any common element's mass matrix alone needs
_FRESH_DIGITS = 2.0  # gained in an iteration with a fresh Jacobian
_DIGITS_PER_SOLVE = 8.0


class Regret:
    """The account of the present operator. Each ``is_`` method books one sub-iteration."""

    def __init__(self, costs: Costs, jacobians: Jacobians) -> None:
        self._costs, self._jacobians = costs, jacobians
        self._wasted = self._wasted_in_krylov = 0.0

    def clear(self) -> None:
        """A new operator has been built."""
        self._wasted = 0.0

    def explicit_pays(self, mass_share: float) -> bool:
        """Whether to start with a diagonal operator of this `Explicit.mass_share`."""
        if mass_share >= _MASS_DOMINATES or mass_share <= _NO_MASS:
            return mass_share >= _MASS_DOMINATES
        per_digit = self._costs.iterations_per_digit(mass_share)
        build, digit = self._jacobian_costs(per_digit)
        return 2 * _DIGITS_PER_SOLVE * (per_digit * self._costs.iteration - digit) < build

    def explicit_is_slow(self, progress: Progress, mass_share: float, digits_left: float) -> bool:
        """Whether to give up a diagonal operator for a Jacobian."""
        iteration, is_early = self._costs.iteration, progress.iterations < 5
        if is_early:
            per_digit = self._costs.iterations_per_digit(mass_share)
        else:
            per_digit = 1 / max(_digits_gained(progress, 8), 1e-3)
        if mass_share >= _MASS_DOMINATES and (is_early or per_digit <= _MASS_ITERATIONS_PER_DIGIT):
            return False
        build, digit = self._jacobian_costs(per_digit)
        waste = max(iteration - digit / per_digit, 0.0)
        if per_digit > 3 * _MASS_ITERATIONS_PER_DIGIT:  # a Krylov method would not stall like this
            waste = max(waste, 0.5 * iteration)
        self._wasted += waste
        return self._wasted + waste * per_digit * digits_left > build

    def krylov_is_slow(self, products: int) -> bool:
        """Whether to give up the Krylov method, which has just made this many products."""
        spent, accurate = (
            products * self._jacobians.krylov_price().solve,
            self._jacobians.accurate_price(),
        )
        self._wasted_in_krylov = max(self._wasted_in_krylov + spent - accurate.solve, 0.0)
        if self._wasted_in_krylov <= accurate.build:
            return False
        self._wasted_in_krylov = 0.0
        return True

    def jacobian_is_stale(
        self, operator: FrozenJacobian, progress: Progress, products: int | None, digits_left: float
    ) -> bool:
        """Whether to assemble it again. ``products`` is None unless the Krylov method ran."""
        if products is None:
            (build, solve), limited_by_solve = self._jacobians.accurate_price(), False
        else:
            build, product = self._jacobians.krylov_price()
            solve = 0.3 * products * product  # a fresh matrix would need most of them too
            limited_by_solve = progress.contraction(1) < 2 * operator.tolerance
        iteration, gained = self._costs.iteration + solve, _digits_gained(progress, 3)
        waste = 0.0 if limited_by_solve else iteration * max(1 - gained / _FRESH_DIGITS, 0.0)
        self._wasted += min(waste, iteration)
        forecast = waste * digits_left / max(gained, 0.02)
        is_midway = progress.iterations > 1 and digits_left > 0.5 * gained
        return is_midway and self._wasted + forecast > build

    def _jacobian_costs(self, per_digit: float) -> tuple[float, float]:
        """Building the best Jacobian operator, and gaining a digit with it."""
        iteration = self._costs.iteration
        if self._jacobians.krylov_pays():
            build, product = self._jacobians.krylov_price()
            return 2 * build, iteration / _FRESH_DIGITS + per_digit * product
        build, solve = self._jacobians.accurate_price()
        return 1.2 * build, (iteration + solve) / _FRESH_DIGITS


def _digits_gained(progress: Progress, window: int) -> float:
    return -math.log10(max(progress.contraction(window), 1e-16))
