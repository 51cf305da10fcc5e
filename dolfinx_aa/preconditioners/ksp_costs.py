"""What a PETSc KSP costs: as expected at first, and then from how it has done."""

import math
from typing import Any, NamedTuple

from dolfinx_aa.meter import Meter
from dolfinx_aa.problem.problem import Problem


class Quote(NamedTuple):
    """The costs of a KSP, in about nanoseconds.

    Attributes:
        per_digit: Iterations to gain a digit after a new set-up; 0 if it does not iterate.
    """

    set_up: float
    iteration: float
    per_digit: float


class KspCosts:
    """Iterations are counted, and times are read if the solve may. All methods are collective."""

    def __init__(self) -> None:
        self._set_up, self._iteration = Meter(), Meter()
        self._per_digit, self._added, self._expected = 0.0, 0.0, Quote(0.0, 1.0, 0.0)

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
            expected.per_digit and (self._per_digit or expected.per_digit),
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
        if self._expected.per_digit:
            iterations, digits = ksp.getIterationNumber() + 1, _digits(ksp.getTolerances()[0])
            if is_kept:
                self._added += max(iterations - self._per_digit * digits, 0)
            else:
                self._per_digit = iterations / digits
        if problem.reads_clock:
            self._iteration.read(problem.ranks, seconds / iterations)


def _digits(rtol: float) -> float:
    return max(-math.log10(max(rtol, 1e-16)), 1.0)
