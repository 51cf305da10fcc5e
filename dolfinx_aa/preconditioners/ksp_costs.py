"""What the user's linear solver costs: from its type at first, and then from how it has done."""

import math
from typing import Any

from dolfinx_aa import tuning
from dolfinx_aa.linalg.work import Work
from dolfinx_aa.meter import Meter
from dolfinx_aa.preconditioners.base import Traits, UnitCosts
from dolfinx_aa.problem.problem import Problem

# In matrix products: the set-up and one iteration. Then the iterations, over those under Jacobi.
_POINTWISE, _INCOMPLETE, _MULTILEVEL = (1, 2.0, 1.5), (15, 3.5, 0.5), (200, 12, 0.0)
_KINDS: dict[str | None, tuple[float, ...]] = dict.fromkeys(("none", "jacobi", "pbjacobi"), _POINTWISE)
_KINDS |= dict.fromkeys((None, "ilu", "icc", "sor", "bjacobi", "asm"), _INCOMPLETE)
_FEWEST_PER_DIGIT = 2.0
_PETSC_FLOP, _PETSC_ENTRY, _PETSC_CALL, _PACKAGE_CALL = 0.5, 1.5, 15e3, 400e3


class KspCosts:
    """Costs are in about nanoseconds. All methods are collective."""

    def __init__(self) -> None:
        self._set_up, self._iteration = Meter(), Meter()
        self._per_digit: float | None = None  # iterations, with a fresh set-up
        self._quoted, self._added = (0.0, 1.0), 0.0
        self._is_krylov = False

    @property
    def is_worth_keeping(self) -> bool:
        """Whether a set-up costs several iterations, and an old one cannot change the step."""
        set_up, iteration = self._quoted
        return self._is_krylov and set_up > tuning.DEAR_SET_UP * iteration

    @property
    def is_worn_out(self) -> bool:
        """Whether the iterations that an old set-up has added would have paid for a new one."""
        return self._added * self._quoted[1] > self._quoted[0]

    def patience(self, rtol: float) -> int:
        """The iterations after which a new set-up and solve would have been quicker."""
        fresh = (self._per_digit or _FEWEST_PER_DIGIT) * _digits(rtol)
        return math.ceil(fresh + self._quoted[0] / self._quoted[1])

    def quote(
        self, problem: Problem, costs: UnitCosts, traits: Traits
    ) -> tuple[float, float, float]:
        """A set-up, a solve to `tuning.FRESH_DIGITS`, and one iteration."""
        ksp, is_direct = problem.callbacks.ksp, problem.callbacks.is_direct
        self._is_krylov = not is_direct and ksp.getType() != "preonly"
        if is_direct:
            (set_up, iteration), per_digit = _direct(ksp.getPC(), costs), 0.0
        else:
            products, each, share = _KINDS.get(ksp.getPC().getType(), _MULTILEVEL)
            set_up, iteration = products * costs.product, each * costs.product
            expected = share * costs.iterations_per_digit(traits.mass_share)
            per_digit = self._per_digit or max(expected, _FEWEST_PER_DIGIT)
        self._quoted = set_up, iteration = (
            self._set_up.cost or set_up,
            self._iteration.cost or iteration,
        )
        return set_up, iteration * max(per_digit * tuning.FRESH_DIGITS, 1), iteration

    def book_set_up(self, problem: Problem, seconds: float) -> None:
        """One has been made."""
        self._added = 0.0
        if problem.reads_clock:
            self._set_up.read(problem.ranks, seconds)
            self._quoted = self._set_up.cost or 0.0, self._quoted[1]

    def book_solve(self, problem: Problem, seconds: float, rtol: float, is_kept: bool) -> None:
        """One has been made to this tolerance, perhaps on an old set-up."""
        iterations = max(problem.callbacks.ksp.getIterationNumber(), 1)
        if problem.reads_clock:
            self._iteration.read(problem.ranks, seconds / (iterations + self._is_krylov))
            self._quoted = self._quoted[0], self._iteration.cost or 1.0
        if is_kept and self._per_digit:
            self._added += max(iterations - self._per_digit * _digits(rtol), 0)
        elif self._is_krylov:
            self._per_digit = iterations / _digits(rtol)


def _digits(rtol: float) -> float:
    return max(-math.log10(max(rtol, 1e-16)), 1.0)


def _direct(pc: Any, costs: UnitCosts) -> tuple[float, float]:
    """PETSc's own LU has no overhead and no dense kernels; the packages have both."""
    if pc.getFactorSolverType() not in (None, "petsc"):
        return costs.factorisation + _PACKAGE_CALL, costs.substitution
    work = Work.expected(costs.unknowns, costs.entries, costs.dimension)
    solve = _PETSC_ENTRY * work.factor_entries + _PETSC_CALL
    return _PETSC_FLOP * work.flops + 3 * solve, solve
