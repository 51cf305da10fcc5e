"""The automatic choice: an explicit operator, then a frozen Jacobian, and last Newton."""

import math

import numpy as np

from dolfinx_aa.nonlinear.backoff import Backoff
from dolfinx_aa.nonlinear.costs import Costs
from dolfinx_aa.nonlinear.jacobians import Jacobians
from dolfinx_aa.nonlinear.policy import Policy
from dolfinx_aa.nonlinear.progress import Progress
from dolfinx_aa.nonlinear.regret import Regret
from dolfinx_aa.preconditioners import Operator
from dolfinx_aa.preconditioners.explicit import Explicit, explicit_operator
from dolfinx_aa.preconditioners.jacobian import FrozenJacobian
from dolfinx_aa.problem.system import Iterate, System
from dolfinx_aa.result import Breakdown, Reason

_NEWTON_REGION = 0.35  # beyond this first contraction a frozen Jacobian may find another root
_USUAL_MOVES = 4.0  # unless it goes no further than this many of the last step's increments
_SLOW = Reason.SUB_ITERATION_LIMIT  # a run that converges, but not fast enough to pay


class Ladder(Policy):
    """Chooses and changes the operator.

    Args:
        system: The problem.
        jacobian_only: Keep to the user's solver on a frozen Jacobian, with no last resort.
        explicit_limit: Sub-iterations that an explicit run may use.

    Attributes:
        exact: The user's solver on a frozen Jacobian.
    """

    def __init__(self, system: System, jacobian_only: bool, explicit_limit: int) -> None:
        self._system, self._explicit_limit, costs = system, explicit_limit, Costs(system)
        self.has_last_resort = not jacobian_only
        self._explicit = None if jacobian_only else explicit_operator(system)
        self._jacobians = Jacobians(system, costs, self._explicit, jacobian_only)
        self._regret = Regret(costs, self._jacobians)
        self.exact = self._jacobians.users
        self._current: Operator | None = None
        self._explicit_bar, self._own_bar = Backoff(4, 64), Backoff(1, 8)
        self._usual_move = self._move = 0.0
        self._is_fresh = self._made_progress = False
        self._max_it = self._linear_iterations = 0
        self._constrained = system.constrained

    def first(self, point: Iterate, max_it: int) -> Operator | None:
        system = self._system
        self._max_it, self._is_fresh, self._linear_iterations = max_it, False, 0
        if self._own_bar.remaining:
            return None
        self._jacobians.start(point)
        changed = system.ranks.any(not np.array_equal(self._constrained, system.constrained))
        self._constrained = system.constrained
        if self._current is None or changed or not self._jacobians.is_open(self._current):
            return self._rebuild(point)
        return self._current

    def review(self, progress: Progress, reduction: float) -> Reason | None:
        merits = progress.merits
        self._made_progress = min(merits) < 0.9 * merits[0]
        if progress.iterations == 0:
            return None
        digits_left = -math.log10(min(max(reduction, 1e-16), 1.0))
        if isinstance(self._current, FrozenJacobian):
            return self._review_jacobian(self._current, progress, digits_left)
        assert isinstance(self._current, Explicit)
        return self._review_explicit(self._current, progress, digits_left)

    def next(self, point: Iterate, reason: Reason) -> Operator | None:
        if reason is Reason.STAGNATED:
            return None
        operator, self._current = self._current, None
        if not isinstance(operator, FrozenJacobian):
            if self._is_fresh:  # else the diagonal may only be out of date
                self._explicit_bar.strike()
            return self._rebuild(point)
        has_other = reason is Reason.LINEAR_SOLVE_FAILED and self._jacobians.strike(operator)
        is_hopeless = self._is_fresh and not self._made_progress and not has_other
        return None if is_hopeless else self._rebuild(point)

    def finish(self, used_last_resort: bool, converged: bool) -> None:
        self._usual_move, self._move = self._move if converged else 0.0, 0.0
        if used_last_resort or not converged:
            self._current = None
        if converged and not used_last_resort:
            self._own_bar.forgive()
        elif converged and not self._own_bar.remaining:
            self._own_bar.strike()
        self._explicit_bar.tick()
        self._own_bar.tick()
        self._jacobians.finish()

    def destroy(self) -> None:
        self._jacobians.destroy()

    @property
    def _may_assemble(self) -> bool:
        return self._system.tally.jacobian_assemblies < self._max_it

    def _rebuild(self, point: Iterate) -> Operator | None:
        """Prepare the cheapest operator that looks able to work. This is also the way down."""
        self._current, self._is_fresh, self._made_progress = None, True, False
        self._regret.clear()
        explicit = self._explicit
        if explicit and not (self._explicit_bar.remaining or self._system.host.needs_own_solver()):
            explicit.prepare(point)
            if self._regret.explicit_pays(explicit.mass_share):
                self._current = explicit
        while self._current is None and self._may_assemble:
            operator = self._jacobians.best()
            try:
                operator.prepare(point)
                self._current = operator
            except Breakdown:
                if not self._jacobians.strike(operator):
                    break
        return self._current

    def _review_explicit(
        self, operator: Explicit, progress: Progress, digits_left: float
    ) -> Reason | None:
        if progress.merits[-1] > 1e3 * progress.merits[0] or progress.iterations_since_best() > 6:
            return Reason.DIVERGED
        if progress.iterations >= self._explicit_limit:
            self._is_fresh = True
            return _SLOW
        is_slow = self._regret.explicit_is_slow(progress, operator.mass_share, digits_left)
        return _SLOW if is_slow else None

    def _review_jacobian(
        self, operator: FrozenJacobian, progress: Progress, digits_left: float
    ) -> Reason | None:
        norms = progress.residual_norms
        operator.learn(norms[-1] / norms[-2] if norms[-2] else 0.0)
        if progress.merits[-1] > 1e3 * min(progress.merits) or progress.iterations_since_best() > 4:
            return Reason.DIVERGED
        self._move = progress.moved_in_norm
        if not self._may_assemble:
            return None
        if self.has_last_resort and progress.iterations == 1 and self._has_strayed(progress):
            return _SLOW

        products = None
        counted, self._linear_iterations = (
            self._linear_iterations,
            self._system.tally.linear_iterations,
        )
        if self._jacobians.is_krylov(operator):
            products = (self._linear_iterations - counted) * operator.products_per_iteration
            if self._regret.krylov_is_slow(products):
                return Reason.LINEAR_SOLVE_FAILED
        is_stale = self._regret.jacobian_is_stale(operator, progress, products, digits_left)
        return _SLOW if is_stale else None

    def _has_strayed(self, progress: Progress) -> bool:
        slowest = _NEWTON_REGION if self._is_fresh else 2 * _NEWTON_REGION
        return progress.contraction(1) > slowest and self._move > _USUAL_MOVES * self._usual_move
