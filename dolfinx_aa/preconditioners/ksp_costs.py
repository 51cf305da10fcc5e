"""What a PETSc KSP costs: as expected at first, and then from how it has done."""

import math
from typing import Any, NamedTuple

from dolfinx_aa import tuning
from dolfinx_aa.meter import Meter
from dolfinx_aa.preconditioners.base import Traits, UnitCosts
from dolfinx_aa.problem.problem import Problem

# In matrix products: the set-up and one iteration. Then the iterations, over those under Jacobi.
POINTWISE, INCOMPLETE, MULTILEVEL = (1, 3, 1.5), (25, 5, 0.5), (600, 40, 0)
_KINDS: dict[str | None, tuple[float, ...]] = dict.fromkeys(("none", "jacobi"), POINTWISE)
_KINDS |= dict.fromkeys((None, "ilu", "icc", "sor", "bjacobi", "asm"), INCOMPLETE)


def users_kind(problem: Problem) -> tuple[float, ...]:
    """Which of those three the user's iterative solver is."""
    return _KINDS.get(problem.callbacks.ksp.getPC().getType(), MULTILEVEL)


def needs_coarse_levels(problem: Problem, costs: UnitCosts, traits: Traits) -> bool:
    """Whether the script has chosen multigrid for a large, stiff step.

    No price shows why: under a high contrast, a rough solve on one level gains no digit at all.
    """
    is_hard = traits.mass_share <= tuning.NO_MASS and costs.unknowns >= tuning.KRYLOV_FEWEST
    return is_hard and not problem.callbacks.is_direct and users_kind(problem) is MULTILEVEL


class Quote(NamedTuple):
    """The costs of a KSP, in about nanoseconds.

    Attributes:
        per_digit: Iterations to gain a digit after a new set-up; 0 if it does not iterate.
    """

    set_up: float
    iteration: float
    per_digit: float


class Difficulty:
    """The iterations that a digit has taken, over those expected. A new Δt changes both alike."""

    def __init__(self) -> None:
        self._expected, self._ratio = 0.0, 1.0

    def per_digit(self, expected: float) -> float:
        """Correct an expectation."""
        self._expected = expected
        return self._ratio * expected

    def book(self, iterations: int, rtol: float) -> None:
        """Take a solve. A rough one does only the easy part, so it cannot lower the ratio."""
        if not (expected := self._expected * _digits(rtol)) or not iterations:
            return
        if rtol < tuning.TELLING_FORCING:
            self._ratio = (iterations + 1) / expected
        else:  # its last iteration may have overshot
            self._ratio = max(self._ratio, (iterations - 1) / expected)


class KspCosts:
    """Iterations are counted, and times are read if the solve may. All methods are collective."""

    def __init__(self) -> None:
        self._set_up, self._iteration = Meter(), Meter()
        self._difficulty, self._added, self._expected = Difficulty(), 0.0, Quote(0.0, 1.0, 0.0)

    @property
    def is_worn_out(self) -> bool:
        """Whether the iterations that an old set-up has added would have paid for a new one."""
        set_up, iteration, _ = self.quote(self._expected)
        return self._added * iteration > set_up

    def quote(self, expected: Quote) -> Quote:
        """What is expected, corrected by what has been seen."""
        self._expected = expected
        return Quote(
            self._set_up.cost or expected.set_up,
            self._iteration.cost or expected.iteration,
            self._difficulty.per_digit(expected.per_digit),
        )

    def patience(self, rtol: float) -> int:
        """The iterations after which a new set-up and solve would have been quicker."""
        set_up, iteration, per_digit = self.quote(self._expected)
        return math.ceil(per_digit * _digits(rtol) + set_up / iteration)

    def book_set_up(self, problem: Problem, seconds: float) -> None:
        """One has been made."""
        self._added = 0.0
        if problem.reads_clock:
            self._set_up.read(problem.ranks, seconds)

    def book_solve(self, problem: Problem, ksp: Any, seconds: float, is_kept: bool) -> None:
        """One has been made, perhaps on an old set-up."""
        iterations = 1
        if per_digit := self.quote(self._expected).per_digit:
            iterations, rtol = ksp.getIterationNumber() + 1, ksp.getTolerances()[0]
            if is_kept:
                self._added += max(iterations - per_digit * _digits(rtol), 0)
            else:
                self._difficulty.book(iterations - 1, rtol)
        if problem.reads_clock:
            self._iteration.read(problem.ranks, seconds / iterations)


def _digits(rtol: float) -> float:
    return max(-math.log10(max(rtol, 1e-16)), 1.0)
