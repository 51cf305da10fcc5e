"""Holds the linear solver in use, and chooses the next by `rules`."""

from collections.abc import Sequence

import numpy as np

from dolfinx_aa.linear.base import Breakdown, InverseNorms, LinearSolver, Need, Price, Traits
from dolfinx_aa.linear.ksp_costs import is_multilevel
from dolfinx_aa.policy import rules
from dolfinx_aa.policy.ledger import Advice, Ledger, Observation
from dolfinx_aa.policy.pricing import Pricing
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

_MATRIX_WAIT, _DOUBLINGS = 4, 4  # see `tuning.Selection.first_wait`


class Selector:
    """Chooses among linear solvers, of which one must be the user's.

    Args:
        problem: The problem.
        candidates: The solvers.
        may_time: As for `Pricing`.

    Attributes:
        current: The one in use, or None.
        set_up_at: The point of its set-up, if that was in this solve.
        inverse_norms: What is known of it.
        fixed: The one for all of this solve's steps, if Newton's steps alone are cheapest.
        users: The user's.
        last_jacobian: The last that was set up on a Jacobian.
    """

    def __init__(
        self, problem: Problem, candidates: Sequence[LinearSolver], may_time: bool
    ) -> None:
        self.current: LinearSolver | None = None
        self.set_up_at: np.ndarray | None = None
        self.inverse_norms = InverseNorms()
        self.fixed: LinearSolver | None = None
        self.users = next(each for each in candidates if each.is_users)
        self._candidates = candidates
        self._may_time = may_time
        self._tuning = problem.tuning
        self._constraints = problem.constraints
        self._traits = Traits()
        self._users_iterate = False
        self._ledger = Ledger(problem.tuning)
        self._prices: dict[LinearSolver, Price] = {}
        self._successor: LinearSolver | None = None
        self.last_jacobian: LinearSolver | None = None
        self._factor: LinearSolver | None = None  # that one, while it holds a factor
        self.renew(problem)

    def renew(self, problem: Problem) -> None:
        """Price afresh and give every candidate a new chance, as more has been compiled."""
        self._pricing = Pricing(problem, self._may_time)
        self._fixed_choices: dict[tuple[int, bool], LinearSolver | None] = {}
        self._backoffs: dict[LinearSolver, rules.Backoff] = {}
        for each in self._candidates:
            each.renew()

    def fix_for_newton(self, problem: Problem, steps: int) -> bool:
        """Start a solve with `fixed` set, if this many of Newton's steps are its cheapest way."""
        if self._traits.need is not Need.ENTRYWISE:
            self._traits = self._traits._replace(need=Need.ENTRYWISE)
        steps = 0 if self._ledger.newton_alone.remaining else steps
        key = steps, problem.callbacks.is_direct
        if key not in self._fixed_choices:
            self._price(problem)
            self._fixed_choices[key] = rules.for_newton_alone(
                self._tuning.selection, self._pricing.costs, self._prices, steps
            )
        self.fixed = self._fixed_choices[key]
        return self.fixed is not None

    def begin(self, problem: Problem, point: Iterate, need: Need) -> None:
        """Start a solve in any other way. Drop a P that no longer suits."""
        if problem.layout.count > 1:
            sizes = problem.layout.norms(point.x)[0]
            smallest = sizes[sizes > 0].min(initial=np.inf)
            are_comparable = bool(self._tuning.accuracy.hidden * sizes.max() <= smallest)
            self._traits = self._traits._replace(fields_are_comparable=are_comparable)
        if problem.ranks.any(not problem.constraints.has_rows_of(self._constraints)):
            self.current = self._factor = None
        self._constraints = problem.constraints
        if need is Need.ENTRYWISE and is_multilevel(problem):
            need = Need.ANY  # the script's own solver spreads its errors over all entries
        self.require(problem, need)

    def require(self, problem: Problem, need: Need) -> None:
        """Offer only what meets this need, for the rest of the solve."""
        self._traits = self._traits._replace(need=need)
        self.fixed = None
        self._price(problem)
        kept = self.current
        if (
            kept is None
            or kept not in self._prices
            or need is Need.USERS_BITS
            or need is Need.ENTRYWISE
            and not kept.is_entrywise
        ):
            self.current = None

    def set_up(self, jacobian: Linearisation, for_newton: bool = False) -> LinearSolver:
        """Set up the best solver; for Newton's step, the best that is a Jacobian.

        Raises:
            Breakdown: None can be set up.
        """
        problem = jacobian.problem
        self.current = self._factor = None
        with problem.timing_operator():
            # A saddle point stays one for the rest of a solve, and a survey costs residuals.
            is_known = for_newton or (self._traits.is_saddle_point and self.set_up_at is not None)
            for each in () if is_known else filter(self._is_offered, self._candidates):
                self._traits = each.survey(jacobian, self._traits)
            while self.current is None:
                self._try(self.fixed or self._choose(problem, for_newton), jacobian)
        self.set_up_at = jacobian.point.newton_x
        self.inverse_norms = self.current.inverse_norms
        if self.current.is_jacobian and not self.current.linear_residual(problem, 0.0):
            self._factor = self.current
        self._successor = None
        self._ledger.lost_to_age = 0.0
        if self.current.is_diagonal:
            self._ledger.lost_to_alternative = 0.0
        return self.current

    def for_newton(self, jacobian: Linearisation) -> LinearSolver:
        """As `set_up`, unless the solver in use has this Jacobian and has not proved too dear."""
        current = self.current
        if current and current.is_jacobian and self.set_up_at is jacobian.point.newton_x:
            if not current.is_iterative:
                return current
            self._price(jacobian.problem)
            prices = self._jacobian_prices()
            if current in prices:
                prices[current] = prices[current]._replace(set_up=0.0)
            if self._cheapest(prices) is current:
                return current
        return self.set_up(jacobian, for_newton=True)

    def older_factor(self, jacobian: Linearisation) -> tuple[LinearSolver, int] | None:
        """The last factor, if it is worth trying on this Jacobian, and for how many iterations."""
        factor = self._factor
        if factor not in self._prices or factor is None or self._traits.need is not Need.ANY:
            return None
        if self.set_up_at is jacobian.point.newton_x:
            return None
        limit = self._ledger.iterations_on_older_factor(self._pricing.costs, self._prices[factor])
        return (factor, limit) if limit else None

    def book_older_factor(self, iterations: int, has_served: bool) -> None:
        """Take a try of that. One that has served is the solver in use."""
        assert self._factor is not None
        price = self._prices[self._factor]
        self._ledger.book_older_factor(self._pricing.costs, price, iterations, has_served)
        self.current = self._factor if has_served else None

    def disable(self, failed: LinearSolver) -> None:
        """Set one aside for some solves. The user's solver always stays."""
        if failed.is_users:
            return
        wait = self._tuning.selection.first_wait * (_MATRIX_WAIT if failed.is_jacobian else 1)
        # A factor that was made, and then failed in one solve, has met one hard matrix.
        first = 1 if failed is self._factor else wait
        backoff = self._backoffs.get(failed, rules.Backoff(first, wait << _DOUBLINGS))
        self._backoffs[failed] = backoff.failed()
        self._fixed_choices = {}
        self.fixed = self._factor = None

    def prefers_newton(self, contraction: float, reduction: float) -> bool:
        """Whether new Jacobians gain ``reduction`` sooner than the one with this contraction."""
        prices = self._jacobian_prices()
        best = self.current if self.current in prices else self._cheapest(prices)
        if self.is_bound_by_krylov(best):
            return True
        if best is None or best.is_iterative:
            return False
        return rules.newton_finishes_sooner(
            self._tuning.selection, self._pricing.costs, prices[best], contraction, reduction
        )

    def is_bound_by_krylov(self, solver: LinearSolver | None) -> bool:
        """Whether this one iterates, and at such a cost that to keep its Jacobian saves nothing."""
        if solver is None or solver not in self._prices:
            return False
        costs, price = self._pricing.costs, self._prices[solver]
        if solver.is_iterative:
            return rules.sub_iterations_outweigh_jacobians(self._tuning, costs, price)
        is_users = solver.is_users and self._users_iterate
        return is_users and rules.checks_outweigh_assembly(self._tuning, costs, price)

    def iterations_worth_a_set_up(self) -> int:
        """Solves with the one in use, with a product each, that cost as much as a fresh one."""
        if self.current not in self._prices:
            return 0
        price, costs = self._prices[self.current], self._pricing.costs
        solve = self._tuning.selection.fresh_digits * price.digit - costs.residual + costs.product
        return int((price.set_up - costs.assembly) / solve + self._tuning.selection.horizon / 2)

    def linear_tolerance(self, reduction: float) -> float:
        """What to ask of a solve with P; zero leaves it to the user's settings."""
        is_weighed = self.current is not None and self.current.weighs_fields
        if not (self._traits.allows_rough_solves or is_weighed):
            return 0.0
        return rules.linear_tolerance(self._tuning.krylov, self._ledger.forcing, reduction)

    def is_stale(self, seen: Observation) -> bool:
        """Book one sub-iteration, and say whether another P would be quicker."""
        current, ledger = self.current, self._ledger
        if current is None or current not in self._prices:
            return False
        alternative = self._alternative(current)
        costs, own = self._pricing.costs, self._prices[current]
        other = None if alternative is None else self._prices[alternative]
        if current.is_jacobian:
            advice = ledger.book_jacobian(seen, costs, own, other)
        else:
            advice = ledger.book_diagonal(seen, costs, own, other, self._traits.mass_share)
        # A diagonal from an earlier solve may only be out of date.
        if advice is Advice.REPLACE and (current.is_jacobian or self.set_up_at is not None):
            self._successor = alternative
            ledger.lost_to_alternative = 0.0
        return advice is not Advice.KEEP

    def drop(self) -> None:
        """The solver in use has done badly. A Jacobian's price shows that; a diagonal's cannot."""
        if self.current and not self.current.is_jacobian and self.set_up_at is not None:
            self.disable(self.current)
        self.current = None

    def book_solve(self, problem: Problem, sub_iterations: int, count: int) -> None:
        """Take the work of a solve that was free to sub-iterate, and Newton's count in it."""
        used, costs, tally = self.last_jacobian, self._pricing.costs, problem.tally
        if used is None or used.is_iterative or used not in self._prices:
            return
        price = self._prices[used]
        spent = tally.residual_evaluations * costs.residual + sub_iterations * costs.overhead
        spent += tally.jacobian_assemblies * price.set_up
        spent += tally.linear_iterations * price.linear_iteration
        step = rules.newton_step_cost(self._tuning.selection, costs, price)
        self._ledger.book_solve(spent, count * step + costs.residual)

    def finish(self, problem: Problem, converged: bool) -> None:
        """A solve has ended."""
        if self._ledger.newton_alone.remaining:
            self._ledger.newton_alone = self._ledger.newton_alone.later()
        if converged and self._factor is not None:
            self._backoffs.pop(self._factor, None)
        for each, backoff in self._backoffs.items():
            self._backoffs[each] = backoff.later()
            if backoff.remaining == 1:
                self._fixed_choices = {}
        if self._pricing.book(problem):
            self._fixed_choices = {}
        if self.fixed or not converged:
            self.abandon()
        self.set_up_at = None

    def abandon(self) -> None:
        """Keep no P for the next solve. This needs no communication."""
        self.current = self.set_up_at = self.fixed = self._factor = None

    def destroy(self) -> None:
        """Free PETSc objects."""
        for each in self._candidates:
            each.destroy()

    def _try(self, choice: LinearSolver, jacobian: Linearisation) -> None:
        if choice.is_jacobian and choice is not self.last_jacobian:
            if self.last_jacobian is not None:
                self.last_jacobian.release()
            self.last_jacobian = choice
        try:
            choice.set_up(jacobian)
            self.current = choice
        except Breakdown:
            if choice.is_users:
                raise
            self.disable(choice)

    def _choose(self, problem: Problem, for_newton: bool) -> LinearSolver:
        self._price(problem)
        prices = self._jacobian_prices() if for_newton else self._prices
        if self._traits.mass_share >= self._tuning.selection.mass_dominates:
            # Spare the matrix and its memory.
            prices = {each: price for each, price in prices.items() if each.is_diagonal} or prices
        choice = self._successor if self._successor in prices else self._cheapest(prices)
        assert choice is not None
        return choice

    def _price(self, problem: Problem) -> None:
        callbacks = problem.callbacks
        self._users_iterate = not callbacks.is_direct and callbacks.ksp.getType() != "preonly"
        self._prices = {
            each: price
            for each in filter(self._is_offered, self._candidates)
            if (price := each.cost(problem, self._pricing.costs, self._traits))
        }
        for each, price in self._prices.items():
            if each.is_iterative and (other := self._alternative(each)):
                limit = rules.iteration_limit(self._tuning.krylov, price, self._prices[other])
                each.limit_iterations(limit)

    def _is_offered(self, candidate: LinearSolver) -> bool:
        if self._traits.need >= Need.USERS_SOLVER:
            return candidate.is_users
        return candidate not in self._backoffs or not self._backoffs[candidate].remaining

    def _alternative(self, current: LinearSolver) -> LinearSolver | None:
        prices = self._jacobian_prices()
        prices.pop(current, None)
        return self._cheapest(prices)

    def _jacobian_prices(self) -> dict[LinearSolver, Price]:
        return {each: price for each, price in self._prices.items() if each.is_jacobian}

    def _cheapest(self, prices: dict[LinearSolver, Price]) -> LinearSolver | None:
        return rules.cheapest(self._tuning.selection, prices)
