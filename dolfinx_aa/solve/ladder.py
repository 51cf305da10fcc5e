"""The automatic choice: explicit, inexact Jacobian, the user's solver on it, and last Newton.

Each move is a rent-or-buy decision. Work that a better operator would have saved adds up, across
solves, as regret; the better operator is built once the regret, with what is forecast for this
solve, would have paid for it.
"""

import math

import numpy as np

from dolfinx_aa.fused import Unsupported
from dolfinx_aa.operators import Operator
from dolfinx_aa.operators.explicit import Explicit, explicit_operator
from dolfinx_aa.operators.jacobian import FrozenJacobian, FusedJacobian, InexactJacobian
from dolfinx_aa.result import Breakdown, Reason
from dolfinx_aa.solve.costs import Costs
from dolfinx_aa.solve.policy import Policy
from dolfinx_aa.solve.progress import Progress
from dolfinx_aa.system.system import Iterate, System

_MASS_DOMINATES, _NO_MASS = 0.5, 0.01  # values of Explicit.mass_share
_MASS_ITERATIONS_PER_DIGIT = 7.0  # more than any common element's mass matrix alone needs
_FRESH_DIGITS = 2.0  # gained in an iteration with a fresh Jacobian
_DIGITS_PER_SOLVE = 8.0
_NEWTON_REGION = 0.35  # beyond this first contraction a frozen Jacobian may find another root
_USUAL_MOVES = 4.0  # unless it goes no further than this many of the last step's increments
_COMPARABLE_FIELDS = 1e3
_SLOW = Reason.SUB_ITERATION_LIMIT  # a run that converges, but not fast enough to pay


class Backoff:
    """Bars a choice for a number of solves that doubles each time it disappoints."""

    def __init__(self, first: int, longest: int) -> None:
        self.remaining, self._next, self._first, self._longest = 0, first, first, longest

    def strike(self) -> None:
        """It disappointed."""
        self.remaining, self._next = self._next, min(2 * self._next, self._longest)

    def tick(self) -> None:
        """A solve has ended."""
        self.remaining = max(self.remaining - 1, 0)

    def forgive(self) -> None:
        """It served."""
        self._next = self._first


class Ladder(Policy):
    """Chooses and changes the operator.

    Args:
        system: The problem.
        jacobian_only: Keep to the user's solver on a frozen Jacobian, with no last resort.
        explicit_limit: Sub-iterations that an explicit run may use.
    """

    def __init__(self, system: System, jacobian_only: bool, explicit_limit: int) -> None:
        self._system, self._costs, self._explicit_limit = system, Costs(system), explicit_limit
        self.has_last_resort = not jacobian_only
        self._explicit = None if jacobian_only else explicit_operator(system)
        self._inexact: InexactJacobian | FusedJacobian | None = None
        self.exact = FrozenJacobian(system)
        self._current: Operator | None = None
        self._explicit_bar, self._inexact_bar = Backoff(4, 64), Backoff(32, 1024)
        self._own_bar = Backoff(1, 8)
        self._usual_move = self._move = 0.0
        self._inexact_assembly, self._product = self._costs.assembly, self._costs.krylov_iteration
        self._regret = self._krylov_regret = 0.0
        self._is_fresh = self._made_progress = self._fields_comparable = False
        self._max_it = self._linear_iterations = 0
        self._constrained = system.constrained

    def first(self, point: Iterate, max_it: int) -> Operator | None:
        system = self._system
        self._max_it, self._is_fresh, self._linear_iterations = max_it, False, 0
        if self._own_bar.remaining:
            return None
        if system.layout.count > 1:
            sizes = system.layout.norms(point.x)[0]
            self._fields_comparable = sizes.max() <= _COMPARABLE_FIELDS * sizes[sizes > 0].min(
                initial=np.inf
            )
        else:
            self._fields_comparable = True
        self.exact.may_relax = self.has_last_resort and self._fields_comparable
        changed = system.ranks.any(not np.array_equal(self._constrained, system.constrained))
        self._constrained = system.constrained
        stale = self._current is self._inexact and not self._may_solve_inexactly()
        if self._current is None or changed or stale:
            return self._rebuild(point)
        return self._current

    def review(self, progress: Progress, reduction: float) -> Reason | None:
        merits = progress.merits
        self._made_progress = min(merits) < 0.9 * merits[0]
        if progress.iterations == 0:
            return None
        digits_left = -math.log10(min(max(reduction, 1e-16), 1.0))
        if isinstance(self._current, Explicit):
            return self._review_explicit(progress, digits_left)
        return self._review_jacobian(progress, digits_left)

    def next(self, point: Iterate, reason: Reason) -> Operator | None:
        operator, self._current = self._current, None
        if reason is Reason.STAGNATED:
            self._current = operator
            return None
        if isinstance(operator, Explicit):
            # The diagonal may only be out of date.
            if self._is_fresh:
                self._explicit_bar.strike()
        elif operator is self._inexact and reason is Reason.LINEAR_SOLVE_FAILED:
            self._inexact_bar.strike()
        elif self._is_fresh and not self._made_progress:
            return None
        return self._rebuild(point)

    def finish(self, used_last_resort: bool, converged: bool) -> None:
        self._usual_move, self._move = self._move if converged else 0.0, 0.0
        if used_last_resort:
            self._current = None
            if converged and not self._own_bar.remaining:
                self._own_bar.strike()
        elif converged:
            self._own_bar.forgive()
        else:
            self._current = None
        for bar in (self._explicit_bar, self._inexact_bar, self._own_bar):
            bar.tick()

    def destroy(self) -> None:
        for operator in (self._inexact, self.exact):
            if operator is not None:
                operator.destroy()

    def _rebuild(self, point: Iterate) -> Operator | None:
        """Prepare the cheapest operator that looks able to work. This is also the way down."""
        self._current, self._regret, self._is_fresh = None, 0.0, True
        explicit, self._made_progress = self._explicit, False
        if (
            explicit
            and not self._explicit_bar.remaining
            and not self._system.host.needs_own_solver()
        ):
            explicit.prepare(point)
            if self._explicit_pays(explicit.mass_share):
                self._current = explicit
                return explicit
        if self._system.tally.jacobian_assemblies >= self._max_it:
            return None
        operator = self._inexact_operator() if self._may_solve_inexactly() else self.exact
        try:
            operator.prepare(point)
        except Breakdown:
            self._inexact_bar.strike()
            return self._rebuild(point) if operator is self._inexact else None
        self._current = operator
        return operator

    def _explicit_pays(self, mass_share: float) -> bool:
        if mass_share >= _MASS_DOMINATES or mass_share <= _NO_MASS:
            return mass_share >= _MASS_DOMINATES
        per_digit = self._costs.iterations_per_digit(mass_share)
        build, digit = self._jacobian_costs(per_digit)
        return 2 * _DIGITS_PER_SOLVE * (per_digit * self._costs.iteration - digit) < build

    def _jacobian_costs(self, per_digit: float) -> tuple[float, float]:
        """Building the best Jacobian operator, and gaining a digit with it."""
        costs = self._costs
        if self._may_solve_inexactly():
            self._inexact_operator()
            digit = costs.iteration / _FRESH_DIGITS + per_digit * self._product
            return 2 * self._inexact_assembly, digit
        set_up, solve = costs.of_user_solver(self._system.host.ksp)
        return 1.5 * costs.assembly + set_up, (costs.iteration + solve) / _FRESH_DIGITS

    def _may_solve_inexactly(self) -> bool:
        saddle_point = self._explicit is not None and self._explicit.has_zero_diagonal
        allowed = self.has_last_resort and self._fields_comparable and not saddle_point
        if not allowed or self._inexact_bar.remaining or self._system.host.needs_own_solver():
            return False
        if not self._costs.is_direct(self._system.host.ksp):
            return True
        per_digit = self._costs.iterations_per_digit(
            self._explicit.mass_share if self._explicit else 0
        )
        set_up, solve = self._costs.of_user_solver(self._system.host.ksp)
        return 5 * per_digit * self._costs.fused_product < 3 * solve + set_up / 4

    def _inexact_operator(self) -> InexactJacobian | FusedJacobian:
        if self._inexact is None:
            costs = self._costs
            exact = costs.assembly + sum(costs.of_user_solver(self._system.host.ksp))
            limit = int(min(max(0.25 * exact / costs.krylov_iteration, 50), 2000))
            try:
                self._inexact = fused = FusedJacobian(self._system, 3 * limit)
                self._inexact_assembly = costs.of_fused_jacobian(fused.form.kernels)
                self._product = costs.fused_product
            except Unsupported:
                self._inexact = InexactJacobian(self._system, limit)
        return self._inexact

    def _review_explicit(self, progress: Progress, digits_left: float) -> Reason | None:
        assert self._explicit is not None
        if progress.merits[-1] > 1e3 * progress.merits[0] or progress.iterations_since_best() > 6:
            return Reason.DIVERGED
        if progress.iterations >= self._explicit_limit:
            self._is_fresh = True
            return _SLOW
        if progress.iterations < 5 and self._explicit.mass_share >= _MASS_DOMINATES:
            return None
        if progress.iterations < 5:
            per_digit = self._costs.iterations_per_digit(self._explicit.mass_share)
        else:
            per_digit = 1 / max(-math.log10(max(progress.contraction(8), 1e-16)), 1e-3)
        if per_digit <= _MASS_ITERATIONS_PER_DIGIT and self._explicit.mass_share >= _MASS_DOMINATES:
            return None
        build, digit = self._jacobian_costs(per_digit)
        waste = max(self._costs.iteration - digit / per_digit, 0.0)
        if per_digit > 3 * _MASS_ITERATIONS_PER_DIGIT:  # a Krylov method would not stall like this
            waste = max(waste, 0.5 * self._costs.iteration)
        self._regret += waste
        return _SLOW if self._regret + waste * per_digit * digits_left > build else None

    def _review_jacobian(self, progress: Progress, digits_left: float) -> Reason | None:
        operator, costs, tally = self._current, self._costs, self._system.tally
        assert isinstance(operator, FrozenJacobian)
        last = max(progress.contraction(1), 1e-16)
        norms = progress.residual_norms
        operator.learn(norms[-1] / norms[-2] if norms[-2] else 0.0)
        may_rebuild = tally.jacobian_assemblies < self._max_it
        if progress.merits[-1] > 1e3 * min(progress.merits) or progress.iterations_since_best() > 4:
            return Reason.DIVERGED
        too_far = last > (_NEWTON_REGION if self._is_fresh else 2 * _NEWTON_REGION)
        self._move = progress.moved_in_norm
        too_far = too_far and self._move > _USUAL_MOVES * self._usual_move
        if self.has_last_resort and may_rebuild and progress.iterations == 1 and too_far:
            return _SLOW

        set_up, solve = costs.of_user_solver(self._system.host.ksp)
        build, iteration = costs.assembly + set_up, costs.iteration + solve
        limited_by_solve = last < 2 * operator.tolerance and operator is self._inexact
        if self._inexact is not None and operator is self._inexact:
            krylov = (tally.linear_iterations - self._linear_iterations) * self._product
            krylov *= self._inexact.products_per_iteration
            self._krylov_regret = max(self._krylov_regret + krylov - solve, 0.0)
            if self._krylov_regret > build and may_rebuild:
                self._krylov_regret = 0.0
                return Reason.LINEAR_SOLVE_FAILED
            build, iteration = self._inexact_assembly, costs.iteration + 0.3 * krylov
        self._linear_iterations = tally.linear_iterations

        gained = -math.log10(max(progress.contraction(3), 1e-16))
        waste = 0.0 if limited_by_solve else iteration * max(1 - gained / _FRESH_DIGITS, 0.0)
        self._regret += min(waste, iteration)
        forecast = waste * digits_left / max(gained, 0.02)
        if (
            may_rebuild
            and progress.iterations > 1
            and digits_left > 0.5 * gained
            and self._regret + forecast > build
        ):
            return _SLOW
        return None
