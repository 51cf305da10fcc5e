"""Adds up what a kept P loses to a fresh one and to its alternative, until either would pay."""

from enum import Enum, auto
from typing import NamedTuple

from dolfinx_aa.linear.base import Price, UnitCosts
from dolfinx_aa.policy import rules
from dolfinx_aa.tuning import Tuning


class Observation(NamedTuple):
    """One sub-iteration.

    Attributes:
        iterations: Those made with this P in this solve.
        rate: The recent contraction of the step.
        contraction: That of the residual, in this iteration alone.
        linear_iterations: In its solve with P.
        rtol: What that solve was asked for.
        reduction: The factor still to be gained.
    """

    iterations: int
    rate: float
    contraction: float
    linear_iterations: int
    rtol: float
    reduction: float

    @property
    def digits_left(self) -> float:
        """Those still to be gained. One iteration is too little to go by."""
        return rules.digits(self.reduction) if self.iterations > 1 else 0.0


class Advice(Enum):
    """What to do with P."""

    KEEP = auto()
    RENEW = auto()
    REPLACE = auto()


class Ledger:
    """The savings that were missed, over iterations and solves.

    Attributes:
        forcing: What a Krylov solve can usefully gain, given how well P has done.
        newton_alone: Runs while Newton's steps alone are to be taken, as all else has lost to them.
    """

    def __init__(self, tuning: Tuning) -> None:
        self.forcing = 10**-tuning.selection.fresh_digits
        self.lost_to_age = 0.0
        self.lost_to_alternative = 0.0
        wait = tuning.selection.first_wait
        self.newton_alone = self._never_lost = rules.Backoff(wait, wait**2)
        self._lead_over_newton = 0.0  # in solves of Newton's
        self._older_factor = self._never_failed = rules.Backoff(1, wait)  # in Newton's steps
        self._tuning = tuning

    def book_solve(self, spent: float, newtons: float) -> None:
        """Take the counted cost of a whole solve, and that of Newton's steps in its place."""
        horizon = self._tuning.selection.first_wait / 2
        self._lead_over_newton = min(self._lead_over_newton + 1 - spent / newtons, horizon)
        if self._lead_over_newton == horizon:
            self.newton_alone = self._never_lost
        elif self._lead_over_newton < -1:
            self.newton_alone = self.newton_alone.failed()
            self._lead_over_newton = 0.0

    def iterations_on_older_factor(self, costs: UnitCosts, fresh: Price) -> int:
        """Those that one of Newton's steps may take in place of a new factor; 0 if none."""
        factoring = fresh.set_up - costs.assembly
        budget = int(factoring / (fresh.linear_iteration + costs.product))
        is_waiting = self._older_factor.remaining > 0
        self._older_factor = self._older_factor.later()
        if is_waiting or self.lost_to_age > factoring:
            return 0
        return budget if budget >= self._tuning.factor.dear else 0

    def book_older_factor(
        self, costs: UnitCosts, fresh: Price, iterations: int, has_served: bool
    ) -> None:
        """Take such a step."""
        self.lost_to_age += (iterations - 1) * (fresh.linear_iteration + costs.product)
        self._older_factor = self._never_failed if has_served else self._older_factor.failed()

    def book_jacobian(
        self, seen: Observation, costs: UnitCosts, fresh: Price, alternative: Price | None
    ) -> Advice:
        """Take a sub-iteration under a kept Jacobian, which would cost ``fresh`` to renew."""
        gained = rules.digits(seen.rate)
        solving = seen.linear_iterations * fresh.linear_iteration
        if seen.linear_iterations > 1 and seen.rtol:  # a fresh matrix would need as many
            self.forcing = rules.next_forcing(
                self._tuning.krylov, self.forcing, seen.rtol, seen.contraction
            )
            if seen.contraction < 2 * seen.rtol:  # the solve, and not J's age, has set the pace
                gained = max(gained, rules.digits(seen.rtol))
            digit = costs.iteration / self._tuning.selection.fresh_digits
            digit += solving / rules.digits(seen.rtol)
            fresh = fresh._replace(digit=min(digit, fresh.digit))  # a first digit is dearest
        if self._loses_to(alternative, gained * fresh.digit, gained, seen.digits_left):
            return Advice.REPLACE
        spent = costs.iteration + solving
        self.lost_to_age = rules.overpaid(self.lost_to_age, spent, gained, fresh)
        is_due = rules.pays_to_set_up(self.lost_to_age, spent, gained, seen.digits_left, fresh)
        return Advice.RENEW if is_due else Advice.KEEP

    def book_diagonal(
        self,
        seen: Observation,
        costs: UnitCosts,
        expected: Price,
        alternative: Price | None,
        mass_share: float,
    ) -> Advice:
        """Take a sub-iteration under a diagonal."""
        selection = self._tuning.selection
        gained = rules.digits(seen.rate)
        if seen.iterations < self._tuning.acceleration.diagonal_window:
            gained = costs.iteration / expected.digit
        if mass_share >= selection.mass_dominates and gained * selection.mass_iterations >= 1:
            return Advice.KEEP
        is_due = self._loses_to(alternative, costs.iteration, gained, seen.digits_left)
        return Advice.REPLACE if is_due else Advice.KEEP

    def _loses_to(self, other: Price | None, spent: float, gained: float, left: float) -> bool:
        if other is None:
            return False
        self.lost_to_alternative = rules.overpaid(self.lost_to_alternative, spent, gained, other)
        return rules.pays_to_set_up(self.lost_to_alternative, spent, gained, left, other)
