"""The decisions, as pure functions of prices and measured rates.

To change the preconditioner is to buy instead of rent. What a better one would have saved adds up
over iterations and solves, and it is built once that, with the forecast, would have paid for it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from dolfinx_aa import tuning
from dolfinx_aa.preconditioners.base import Price, UnitCosts

Key = TypeVar("Key")


class Backoff(NamedTuple):
    """Bars a choice for a number of solves that doubles each time it fails."""

    wait: int
    longest: int
    remaining: int = 0

    def failed(self) -> "Backoff":
        """After a failure."""
        return Backoff(min(2 * self.wait, self.longest), self.longest, self.wait)

    def later(self) -> "Backoff":
        """One solve later."""
        return self._replace(remaining=self.remaining - 1) if self.remaining else self


def cheapest(prices: Mapping[Key, Price]) -> Key | None:
    """The one that costs least to build and to use up to the horizon; the first, in a tie."""
    totals = {key: price.build + tuning.HORIZON * price.digit for key, price in prices.items()}
    return min(totals, key=totals.__getitem__, default=None)


def digits(factor: float) -> float:
    """The digits that this factor on an error gains; none if it is above one."""
    return -math.log10(min(max(factor, 1e-16), 1.0))


def overpaid(so_far: float, spent: float, gained: float, rival: Price) -> float:
    """What a rival would have saved, after one more iteration that gained these digits."""
    return max(so_far + spent - gained * rival.digit, 0.0)


def pays_to_build(
    so_far: float, spent: float, gained: float, digits_left: float, rival: Price
) -> bool:
    """Whether the savings so far, and those to the end of this solve, cover a rival's build."""
    if digits_left <= gained / 2:
        return False
    saving = spent - gained * rival.digit
    return saving > 0 and so_far + saving * digits_left / max(gained, 1e-3) > rival.build


def newton_steps(contraction: float, reduction: float) -> float:
    """Steps that gain ``reduction``, if the last contracted by this and each squares its factor."""
    return max(math.ceil(math.log2(1 + digits(reduction) / (2 * digits(contraction) or 1e-3))), 1)


def newton_is_cheaper(
    steps: float, kept_digits: float, reduction: float, costs: UnitCosts, price: Price
) -> bool:
    """Whether these steps cost less than a kept P that gains ``kept_digits`` in an iteration."""
    kept_iteration = price.digit * tuning.FRESH_DIGITS
    iterations = digits(reduction) / max(kept_digits, 1e-3) + tuning.CHECK_ITERATIONS
    return steps * newton_step_cost(costs, price) < iterations * kept_iteration


def for_newton_alone(steps: float, costs: UnitCosts, prices: Mapping[Key, Price]) -> Key | None:
    """The Jacobian to take these steps with, if that beats keeping any from solve to solve."""
    best = min(prices, key=lambda key: newton_step_cost(costs, prices[key]))
    solve = min(price.linear_iteration for price in prices.values())  # at the very least
    iterations = digits(tuning.ACCURACY) / tuning.FRESH_DIGITS + tuning.CHECK_ITERATIONS
    accelerated = iterations * (costs.iteration + solve)
    return best if steps * newton_step_cost(costs, prices[best]) < accelerated else None


def newton_step_cost(costs: UnitCosts, price: Price) -> float:
    """One of Newton's steps: a build, an accurate solve, a residual and a little Python."""
    solve = price.digit * tuning.FRESH_DIGITS - costs.iteration
    solves = tuning.NEWTON_SOLVES if solve > 1.01 * price.linear_iteration else 1
    return price.build + solves * solve + costs.residual + tuning.NEWTON_OVERHEAD * costs.overhead


def iteration_limit(own: Price, rival: Price) -> int:
    """The iterations of one solve after which Newton's step by a rival would have been cheaper."""
    budget = rival.build + digits(tuning.NEWTON_FORCING) * max(rival.digit, own.digit)
    fewest, most = tuning.KRYLOV_LIMITS
    return int(min(max(budget / own.linear_iteration, fewest), most))


def has_diverged(merits: list[float], patience: int) -> bool:
    """Whether steps of these sizes have blown up, or have set no new low for too long."""
    best = min(merits)
    return merits[-1] > tuning.BLOW_UP * best or len(merits) - 1 - merits.index(best) > patience


def linear_tolerance(forcing: float, reduction: float) -> float:
    """Aim to gain ``reduction`` in equal strides, none much longer than ``forcing``."""
    goal = min(max(0.4 * reduction, 1e-16), tuning.LOOSEST_FORCING)
    strides = max(math.ceil(math.log(goal) / math.log(forcing) - 0.25), 1)
    return min(goal ** (1 / strides), tuning.LOOSEST_FORCING)


def next_forcing(forcing: float, tolerance: float, contraction: float) -> float:
    """Ask for more if the last linear solve limited the contraction, and less if P did."""
    if contraction < 2 * tolerance:
        return max(min(forcing, 0.1 * tolerance), tuning.TIGHTEST_FORCING)
    return min(0.5 * contraction, tuning.LOOSEST_FORCING)
