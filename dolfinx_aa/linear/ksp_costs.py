"""What a PETSc KSP costs: as expected at first, and then from how it has done."""

import math
from typing import Any, NamedTuple

from dolfinx_aa.linear.base import Traits, UnitCosts
from dolfinx_aa.problem.problem import Problem

# In matrix products: the set-up and one iteration. Then the iterations, over those under Jacobi.
POINTWISE, INCOMPLETE, MULTILEVEL = (1, 3, 1.5), (25, 5, 0.5), (600, 40, 0)
_KINDS: dict[str | None, tuple[float, ...]] = dict.fromkeys(("none", "jacobi"), POINTWISE)
_KINDS |= dict.fromkeys((None, "ilu", "icc", "sor", "bjacobi", "asm"), INCOMPLETE)
_TELLING_RTOL = 1e-3  # a tighter solve has met the slow modes, so it shows the real rate


def users_kind(problem: Problem) -> tuple[float, ...]:
    """Which of those three the user's iterative solver is."""
    return _KINDS.get(problem.callbacks.ksp.getPC().getType(), MULTILEVEL)


def is_multilevel(problem: Problem) -> bool:
    """Whether the user's solver is multigrid, or some other dear preconditioner."""
    return not problem.callbacks.is_direct and users_kind(problem) is MULTILEVEL


def needs_coarse_levels(problem: Problem, costs: UnitCosts, traits: Traits) -> bool:
    """Whether the script has chosen multigrid for a large, stiff step.

    No price shows why: under a high contrast, a rough solve on one level gains no digit at all.
    """
    is_stiff = traits.mass_share <= problem.tuning.selection.no_mass
    is_hard = is_stiff and costs.unknowns >= problem.tuning.krylov.fewest_unknowns
    return is_hard and is_multilevel(problem)


class Quote(NamedTuple):
    """The costs of a KSP, in about nanoseconds.

    Attributes:
        per_digit: Iterations to gain a digit after a new set-up; 0 if it does not iterate.
    """

    set_up: float
    iteration: float
    per_digit: float

    def times(self, unit: float) -> "Quote":
        """With its costs in another unit."""
        return Quote(self.set_up * unit, self.iteration * unit, self.per_digit)


class Difficulty:
    """The iterations that a digit has taken, over those expected. A new Δt changes both alike."""

    def __init__(self) -> None:
        self._expected = 0.0
        self._ratio = 1.0

    def per_digit(self, expected: float) -> float:
        """Correct an expectation."""
        self._expected = expected
        return self._ratio * expected

    def book(self, iterations: int, rtol: float) -> None:
        """Take a solve. A rough one does only the easy part, so it cannot lower the ratio."""
        if not (expected := self._expected * _digits(rtol)) or not iterations:
            return
        if rtol < _TELLING_RTOL:
            self._ratio = (iterations + 1) / expected
        else:  # its last iteration may have overshot
            self._ratio = max(self._ratio, (iterations - 1) / expected)


class KspCosts:
    """An expected quote, corrected by the iterations that have been counted."""

    def __init__(self) -> None:
        self._difficulty = Difficulty()
        self._quote = Quote(0.0, 1.0, 0.0)
        self._added = 0.0  # iterations, by the age of the set-up

    @property
    def is_worn_out(self) -> bool:
        """Whether the iterations that an old set-up has added would have paid for a new one."""
        return self._added * self._quote.iteration > self._quote.set_up

    def quote(self, expected: Quote) -> Quote:
        """What is expected, corrected by what has been seen."""
        self._quote = expected
        return expected._replace(per_digit=self._difficulty.per_digit(expected.per_digit))

    def patience(self, rtol: float) -> int:
        """The iterations after which a new set-up and solve would have been quicker."""
        set_up, iteration, per_digit = self.quote(self._quote)
        return math.ceil(per_digit * _digits(rtol) + set_up / iteration)

    def book_set_up(self) -> None:
        """One has been made."""
        self._added = 0.0

    def book_solve(self, ksp: Any, is_kept: bool) -> None:
        """One has been made, perhaps on an old set-up."""
        if not self._quote.per_digit:
            return
        iterations, rtol = ksp.getIterationNumber(), ksp.getTolerances()[0]
        if is_kept:
            fresh = self.quote(self._quote).per_digit * _digits(rtol)
            self._added += max(iterations + 1 - fresh, 0)
        else:
            self._difficulty.book(iterations, rtol)


def _digits(rtol: float) -> float:
    return max(-math.log10(max(rtol, 1e-16)), 1.0)
