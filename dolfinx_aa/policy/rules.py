"""The decisions, as pure functions of prices and measured rates.

To change the linear solver is to buy instead of rent. What a better one would have saved adds up
over iterations and solves, and it is set up once that, with the forecast, would have paid for it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from dolfinx_aa.linear.base import Price, UnitCosts
from dolfinx_aa.tuning import Tuning
from dolfinx_aa.tuning.linear import Krylov, Selection

Key = TypeVar("Key")

_NEWTON_OVERHEAD = 0.3  # the Python in Newton's step, over that in a sub-iteration
_NEWTON_SOLVES = 2.5  # the same for Krylov iterations


class Backoff(NamedTuple):
    """Disables a choice for a number of solves that doubles each time it fails."""

    wait: int
    longest: int
    remaining: int = 0

    def failed(self) -> "Backoff":
        """After a failure."""
        return Backoff(min(2 * self.wait, self.longest), self.longest, self.wait)

    def later(self) -> "Backoff":
        """One solve later."""
        return self._replace(remaining=self.remaining - 1) if self.remaining else self


def cheapest(tuning: Selection, prices: Mapping[Key, Price]) -> Key | None:
    """The one that costs least to set up and to use up to the horizon; the first, in a tie."""
    totals = {key: price.set_up + tuning.horizon * price.digit for key, price in prices.items()}
    return min(totals, key=totals.__getitem__, default=None)


def digits(factor: float) -> float:
    """The digits that this factor on an error gains; none if it is above one."""
    return -math.log10(min(max(factor, 1e-16), 1.0))


def overpaid(so_far: float, spent: float, gained: float, other: Price) -> float:
    """What another solver would have saved, after one more iteration that gained these digits."""
    return max(so_far + spent - gained * other.digit, 0.0)


def pays_to_set_up(
    so_far: float, spent: float, gained: float, digits_left: float, other: Price
) -> bool:
    """Whether the savings so far, and those to the end of this solve, cover the other's set-up."""
    if digits_left <= gained / 2:
        return False
    saving = spent - gained * other.digit
    return saving > 0 and so_far + saving * digits_left / max(gained, 1e-3) > other.set_up


def newton_steps(contraction: float, reduction: float) -> float:
    """Steps that gain ``reduction``, if the last contracted by this and each squares its factor."""
    return max(math.ceil(math.log2(1 + digits(reduction) / (2 * digits(contraction) or 1e-3))), 1)


def newton_step_cost(tuning: Selection, costs: UnitCosts, price: Price) -> float:
    """One of Newton's steps: a set-up, an accurate solve, a residual and a little Python."""
    solve = price.digit * tuning.fresh_digits - costs.iteration
    solves = _NEWTON_SOLVES if solve > 1.01 * price.linear_iteration else 1
    return price.set_up + solves * solve + costs.residual + _NEWTON_OVERHEAD * costs.overhead


def newton_finishes_sooner(
    tuning: Selection, costs: UnitCosts, price: Price, contraction: float, reduction: float
) -> bool:
    """Whether new Jacobians gain ``reduction`` for less than the one that gave this contraction."""
    kept_digits = min(max(digits(contraction), 1e-3), tuning.fresh_digits)
    iterations = digits(reduction) / kept_digits + tuning.check_iterations
    newton = newton_steps(contraction, reduction) * newton_step_cost(tuning, costs, price)
    return newton < iterations * price.digit * tuning.fresh_digits


def checks_outweigh_assembly(tuning: Tuning, costs: UnitCosts, price: Price) -> bool:
    """Whether checking a root, at a digit a solve, costs more than Newton's Jacobians would."""
    checks = tuning.selection.check_iterations * price.digit
    return checks > tuning.newton.usual_steps * costs.assembly


def sub_iterations_outweigh_jacobians(tuning: Tuning, costs: UnitCosts, price: Price) -> bool:
    """The same for a Krylov method of ours. Its rough solves and the checks add many residuals."""
    added = tuning.selection.check_iterations * (price.digit + 2 * costs.iteration)
    return added > tuning.newton.usual_steps * (price.set_up - price.lasting)


def for_newton_alone(
    tuning: Selection, costs: UnitCosts, prices: Mapping[Key, Price], steps: int
) -> Key | None:
    """The Jacobian to take these steps with, if that beats keeping any from solve to solve."""
    step_costs = {key: newton_step_cost(tuning, costs, price) for key, price in prices.items()}
    best = min(step_costs, key=step_costs.__getitem__)
    solve = min(price.linear_iteration for price in prices.values())  # at the very least
    digits_in_a_solve = tuning.horizon / 2
    iterations = digits_in_a_solve / tuning.fresh_digits + tuning.check_iterations
    return best if steps * step_costs[best] < iterations * (costs.iteration + solve) else None


def iteration_limit(tuning: Krylov, own: Price, alternative: Price) -> int:
    """The iterations of one solve after which the alternative's step would have been cheaper."""
    budget = alternative.set_up + digits(tuning.tightest) * max(alternative.digit, own.digit)
    fewest, most = tuning.iterations
    return int(min(max(budget / own.linear_iteration, fewest), most))


def linear_tolerance(tuning: Krylov, forcing: float, reduction: float) -> float:
    """Aim to gain ``reduction`` in equal strides, none much longer than ``forcing``."""
    goal = min(max(0.4 * reduction, 1e-16), tuning.loosest)
    strides = max(math.ceil(math.log(goal) / math.log(forcing) - 0.25), 1)
    return min(goal ** (1 / strides), tuning.loosest)


def next_forcing(tuning: Krylov, forcing: float, tolerance: float, contraction: float) -> float:
    """Ask for more if the last linear solve limited the contraction, and less if P did."""
    if contraction < 2 * tolerance:
        return max(min(forcing, 0.1 * tolerance), tuning.tightest)
    return min(0.5 * contraction, tuning.loosest)
