"""Holds the preconditioner in use, and the record from which `rules` changes it."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.meter import Meter
from dolfinx_aa.preconditioners import CANDIDATES
from dolfinx_aa.preconditioners.base import Breakdown, Preconditioner, Price, Traits
from dolfinx_aa.preconditioners.diagonal import Diagonal
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.problem.problem import Iterate, Problem
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual
from dolfinx_aa.selection import rules
from dolfinx_aa.selection.costs import size_of, unit_costs
from dolfinx_aa.selection.guard import Guard


class Observation(NamedTuple):
    """One sub-iteration.

    Attributes:
        iterations: Those made in this run.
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


class Selector:
    """Chooses among the candidates, or keeps to a pinned one.

    Attributes:
        current: The preconditioner in use, or None.
        built_at: The point of its build, if that was in this solve.
        amplification: The largest ‖Δx‖/‖Δ(P⁻¹F)‖ seen: how far its step can understate the error.
        compliance: The largest step seen in each field, for a unit of ‖F‖.
        newtons: The one for all of this solve's steps, if it keeps to Newton's; else None.
        has_jacobian: Whether some candidate can take Newton's step.
    """

    def __init__(self, problem: Problem, pinned: Preconditioner | None) -> None:
        self._candidates = [pinned] if pinned else [kind() for kind in CANDIDATES]
        self._pinned = pinned
        self.has_jacobian = any(each.is_jacobian for each in self._candidates)
        self.renew(problem.evaluator)
        self.current: Preconditioner | None = None
        self.built_at: np.ndarray | None = None
        self.compliance = self._no_compliance = np.zeros(problem.layout.count)
        self.amplification = 1.0
        self._traits, self._constrained = Traits(), problem.constrained
        self._prices: dict[Preconditioner, Price] = {}
        self._successor: Preconditioner | None = None
        self._last_jacobian: Preconditioner | None = None
        self._forcing = tuning.FIRST_FORCING
        self._lost_to_age = self._lost_to_rival = 0.0
        self._users_only = False

    def renew(self, evaluator: FormResidual | CallbackResidual) -> None:
        """Price afresh and give every candidate a new chance, as more has been compiled."""
        self._costs, self._priced_evaluator = unit_costs(size_of(evaluator)), evaluator.name
        self._residual_meter, self._assembly_meter, self._solves = Meter(), Meter(), 0
        self._newtons_choices: dict[tuple[float, bool], Preconditioner | None] = {}
        self._guard, self._newton_step = Guard(), math.inf
        self.newtons: Preconditioner | None = None
        self._backoffs = {
            each: rules.Backoff(
                *(tuning.JACOBIAN_BACKOFF if each.is_jacobian else tuning.EXPLICIT_BACKOFF)
            )
            for each in self._candidates
        }
        for each in self._candidates:
            each.renew()

    def begin_with_newton(self, problem: Problem, steps: float) -> bool:
        """A solve starts. Whether this many of Newton's steps are its cheapest way.

        No steps at all stand for a solver that has too little work yet to try anything else.
        """
        self._users_only, self.built_at = problem.callbacks.has_null_space(), None
        steps *= not self._guard.is_on
        key = steps, problem.callbacks.is_direct
        if self._pinned or self._users_only:
            return False
        if key not in self._newtons_choices:
            self._traits = self._traits._replace(needs_entries=True, needs_users_bits=False)
            self._price(problem)
            self._newtons_choices[key] = rules.for_newton_alone(steps, self._costs, self._prices)
            self._newton_step = min(
                rules.newton_step_cost(self._costs, p) for p in self._prices.values()
            )
        self.newtons = self._newtons_choices[key]
        return self.newtons is not None

    def begin(self, problem: Problem, point: Iterate) -> None:
        """A solve starts in some other way. Drop a P that no longer suits."""
        self._users_only, self.built_at = problem.callbacks.has_null_space(), None
        self._traits = self._traits._replace(needs_entries=False, needs_users_bits=False)
        if problem.layout.count > 1:
            sizes = problem.layout.norms(point.x)[0]
            smallest = sizes[sizes > 0].min(initial=np.inf)
            comparable = bool(sizes.max() <= tuning.COMPARABLE_FIELDS * smallest)
            self._traits = self._traits._replace(fields_are_comparable=comparable)
        before, self._constrained = self._constrained, problem.constrained
        changed = problem.ranks.any(not np.array_equal(before, self._constrained))
        self._price(problem)
        if changed or self.current not in self._prices:
            self.current = None

    def keep_to_users_solver(self, problem: Problem) -> None:
        """Offer nothing else in this solve."""
        self._users_only, self.newtons, self.current = True, None, None
        self._traits = self._traits._replace(needs_users_bits=True)
        self._price(problem)

    def keep_small_entries(self, problem: Problem) -> None:
        """Offer only what is accurate entry by entry, in this solve."""
        self._traits = self._traits._replace(needs_entries=True)
        self._price(problem)
        if self.current not in self._prices or not (self.current and self.current.is_entrywise):
            self.current = None

    def build(self, problem: Problem, point: Iterate, jacobian: bool = False) -> Preconditioner:
        """Build the best one, perhaps only among those that are a Jacobian.

        Raises:
            Breakdown: None can be built.
        """
        self.current = None
        with problem.timing_operator():
            if not jacobian:
                self._survey(problem, point)
            while True:
                choice = self.newtons or self._choose(problem, jacobian)
                if choice.is_jacobian and choice is not self._last_jacobian:
                    if self._last_jacobian is not None:
                        self._last_jacobian.release()
                    self._last_jacobian = choice
                try:
                    if not isinstance(choice, Diagonal):  # the survey has built that
                        choice.build(problem, point)
                    break
                except Breakdown:
                    if not self.bar(choice):
                        raise
        self.current, self.built_at, self._successor = choice, point.newton_x, None
        self.amplification, self._lost_to_age, self.compliance = 1.0, 0.0, self._no_compliance
        if isinstance(choice, Diagonal):
            share = min(self._traits.mass_share, tuning.MASS_DOMINATES)
            self.amplification, self._lost_to_rival = 1 / (tuning.DIAGONAL_DAMPING * share), 0.0
        return choice

    def adopt_newtons(self) -> None:
        """`newtons` has been built from outside, and is now the one in use."""
        self.current, self.built_at = self.newtons, None

    def bar(self, failed: Preconditioner) -> bool:
        """Set one aside for some solves. Return False if nothing could take its place."""
        if self._pinned or isinstance(failed, UserJacobian):
            return False
        self._backoffs[failed] = self._backoffs[failed].failed()
        self.newtons, self._newtons_choices = None, {}
        return True

    def prefers_newton(self, steps: float, contraction: float, reduction: float) -> bool:
        """Whether these steps of Newton's are quicker than a kept P with this contraction."""
        prices = {each: price for each, price in self._prices.items() if each.is_jacobian}
        best = self.current if self.current in prices else rules.cheapest(prices)
        if best is None or best.is_iterative or self._pinned:
            return False
        kept = min(rules.digits(contraction), tuning.FRESH_DIGITS)
        return rules.newton_is_cheaper(steps, kept, reduction, self._costs, prices[best])

    def jacobian_at(self, problem: Problem, point: Iterate) -> Preconditioner:
        """The Jacobian of this point: the one in use, unless it has proved dearer than a new one.

        Raises:
            Breakdown: None can be built.
        """
        current = self.current
        if current and current.is_jacobian and self.built_at is point.newton_x:
            if not current.is_iterative:
                return current
            self._price(problem)
            prices = {each: price for each, price in self._prices.items() if each.is_jacobian}
            if current in prices:
                prices[current] = prices[current]._replace(build=0.0)
                if rules.cheapest(prices) is current:
                    return current
        return self.build(problem, point, jacobian=True)

    def linear_tolerance(self, reduction: float) -> float:
        """What to ask of a solve with P; zero leaves it to the user's settings."""
        traits = self._traits
        if (
            self._pinned
            or self._users_only
            or traits.needs_entries
            or not traits.fields_are_comparable
        ):
            return 0.0
        return rules.linear_tolerance(self._forcing, reduction)

    def is_stale(self, seen: Observation) -> bool:
        """Book one sub-iteration, and say whether to build again."""
        current, costs = self.current, self._costs
        if current is None or current not in self._prices:
            return False
        fresh, gained = self._prices[current], rules.digits(seen.rate)
        spent = costs.iteration + seen.linear_iterations * fresh.linear_iteration
        if current.is_jacobian:
            if seen.linear_iterations > 1 and seen.rtol:  # a fresh matrix would need as many
                self._forcing = rules.next_forcing(self._forcing, seen.rtol, seen.contraction)
                solving = (spent - costs.iteration) / rules.digits(seen.rtol)
                digit = costs.iteration / tuning.FRESH_DIGITS + solving
                fresh = fresh._replace(digit=min(digit, fresh.digit))  # a first digit is dearest
        else:
            if seen.iterations < tuning.MEASURED_RATE_AFTER:
                gained = costs.iteration / fresh.digit
            needs_no_rival = self._traits.mass_share >= tuning.MASS_DOMINATES
            if needs_no_rival and gained * tuning.MASS_ITERATIONS_PER_DIGIT >= 1:
                return False
        left = rules.digits(seen.reduction) if seen.iterations > 1 else 0.0
        if self._loses_to_rival(
            current, gained * fresh.digit if current.is_jacobian else spent, gained, left
        ):
            return True
        self._lost_to_age = rules.overpaid(self._lost_to_age, spent, gained, fresh)
        return current.is_jacobian and rules.pays_to_build(
            self._lost_to_age, spent, gained, left, fresh
        )

    def end_run(self, amplification: float, compliance: np.ndarray, has_failed: bool) -> None:
        """Learn from a run of sub-iterations."""
        self.amplification, self.compliance = amplification, compliance
        if has_failed and self.current is not None:
            if not self.current.is_jacobian and self.built_at is not None:
                self.bar(self.current)
            self.current = None

    def time(self, problem: Problem, seconds: float, was_newtons: bool) -> None:
        """Take what a solve that was free to choose took, for each iteration of Newton's count."""
        if problem.reads_clock and self._solves:  # the first one sets things up
            cost = 1e9 * problem.ranks.max(seconds)
            if was_newtons:
                self._guard.book_newtons(cost)
            else:
                self._guard.book_other(cost, self._newton_step)

    def finish(self, problem: Problem, converged: bool) -> None:
        """A solve has ended."""
        for each, backoff in self._backoffs.items():
            if backoff.remaining:
                self._backoffs[each] = backoff.later()
                if backoff.remaining == 1:
                    self._newtons_choices = {}
        self._solves += 1
        if self._solves & (self._solves - 1) == 0:  # ever more rarely
            self._reprice(problem)
        if self.newtons or not converged:
            self.abandon()
        self.built_at = None

    def abandon(self) -> None:
        """Keep no P for the next solve. This needs no communication."""
        self.current = self.built_at = self.newtons = None

    def destroy(self) -> None:
        """Free PETSc objects."""
        for each in self._candidates:
            each.destroy()

    def _reprice(self, problem: Problem) -> None:
        """Take up what the solve has shown of the user's callbacks and linear solver."""
        tally, costs, self._newtons_choices = problem.tally, self._costs, {}
        if problem.evaluator.name != self._priced_evaluator:
            costs = unit_costs(size_of(problem.evaluator))
            self._priced_evaluator = problem.evaluator.name
        if problem.reads_clock and self._solves > 1:  # the first one sets things up
            residuals = tally.form_evaluations + problem.callbacks.residual_calls
            if problem.ranks.size > 1 or tally.residual_seconds:  # compiled.c keeps no time
                self._residual_meter.read(problem.ranks, tally.residual_seconds / residuals)
            if tally.timed_assemblies:
                seconds = tally.assembly_seconds / tally.timed_assemblies
                self._assembly_meter.read(problem.ranks, seconds)
        self._costs = costs._replace(
            residual=self._residual_meter.cost or costs.residual,
            assembly=self._assembly_meter.cost or costs.assembly,
        )

    def _loses_to_rival(
        self, current: Preconditioner, spent: float, gained: float, left: float
    ) -> bool:
        if (rival := self._rival(current)) is None:
            return False
        price = self._prices[rival]
        self._lost_to_rival = rules.overpaid(self._lost_to_rival, spent, gained, price)
        if not rules.pays_to_build(self._lost_to_rival, spent, gained, left, price):
            return False
        if current.is_jacobian or self.built_at is not None:  # else it may only be out of date
            self._successor, self._lost_to_rival = rival, 0.0
            if not current.is_jacobian:  # a Jacobian's price shows how it has done
                self.bar(current)
        return True

    def _rival(self, current: Preconditioner) -> Preconditioner | None:
        prices = self._prices.items()
        return rules.cheapest(
            {p: price for p, price in prices if p.is_jacobian and p is not current}
        )

    def _survey(self, problem: Problem, point: Iterate) -> None:
        """The diagonal is cheap, and shows how stiff the step is."""
        for each in self._candidates:
            if isinstance(each, Diagonal) and self._is_open(each):
                each.build(problem, point)
                share, has_zero, *_ = each.traits
                self._traits = self._traits._replace(mass_share=share, has_zero_diagonal=has_zero)

    def _is_open(self, candidate: Preconditioner) -> bool:
        if isinstance(candidate, UserJacobian):
            return True
        return not (self._users_only or self._backoffs[candidate].remaining)

    def _price(self, problem: Problem) -> None:
        offers = {
            each: each.cost(problem, self._costs, self._traits)
            for each in filter(self._is_open, self._candidates)
        }
        self._prices = {each: price for each, price in offers.items() if price}
        for each, price in self._prices.items():
            if each.is_iterative and (rival := self._rival(each)):
                each.limit_iterations(rules.iteration_limit(price, self._prices[rival]))

    def _choose(self, problem: Problem, jacobian: bool) -> Preconditioner:
        self._price(problem)
        prices = {
            each: price
            for each, price in self._prices.items()
            if (each.is_jacobian or not jacobian)
        }
        if self._traits.mass_share >= tuning.MASS_DOMINATES:  # spare the matrix and its memory
            prices = {each: price for each, price in prices.items() if each.is_diagonal} or prices
        if self._successor in prices:
            return self._successor
        choice = self._pinned or rules.cheapest(prices)
        assert choice is not None
        return choice
