"""Newton's own iteration, one step at a time, and a line search of ours for when it has failed."""

import math

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear import newton_step
from dolfinx_aa.nonlinear.request import Norms, Status, accuracy_for
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason


class NewtonPath:
    """The iterates that the user's Newton takes, as far as they have been needed.

    Attributes:
        point: The last of them.
        norms: Its iteration and norms.
        last_step: The step that led to it, before any line search.
        contraction: The last step's ‖F‖, over the least before it.
        first_contraction: The first step's, or None.
        is_deceptive: Whether the first step was fast and the second slow. That is so where a
            boundary is moved: the first step spreads the load, and yield or contact come after.
        verdict: Newton's own, once it has one.
        is_exact: Whether the last step was solved for in full precision.
        accepted: The test that ``point`` has met, on Newton's path or after it.
    """

    def __init__(self, solve: Solve) -> None:
        self._solve, self._problem, self._request = solve, solve.problem, solve.request
        self.point, norm = solve.start, solve.history.residual_norms[0]
        self.norms = Norms(0, norm, 0.0, solve.problem.ranks.norm(self.point.newton_x), norm, 0.0)
        self.contraction = math.inf
        self.first_contraction: float | None = None
        self.is_deceptive = False
        self.verdict: Reason | None = None
        self.accepted: Reason | None = None
        self.is_exact = False
        self.last_step: np.ndarray | None = None
        self._field_steps: list[np.ndarray] = []
        self._unmeasured: list[np.ndarray] = []
        self._safe, self._least = (self.point, self.norms), norm
        self._must_be_exact = not self._request.is_predictable
        self._steps = self._idle_steps = self._linear_failures = self._rescues_left = 0
        self._passed_at, self._is_replay = 0, False
        self._judge(None)

    @property
    def is_over(self) -> bool:
        """Whether no more steps will be taken."""
        return self.accepted is not None or (self.verdict is not None and self._rescues_left <= 0)

    @property
    def is_linear(self) -> bool:
        """Whether the first step has left next to nothing."""
        return (
            self.first_contraction is not None and self.first_contraction <= tuning.LINEAR_CURVATURE
        )

    @property
    def count(self) -> int:
        """Newton's iterations. If we go on where it would have failed, that is its limit."""
        has_failed = self.verdict is not None and not self.verdict.converged
        return (
            self._request.max_it if has_failed and self.accepted else self._passed_at or self._count
        )

    @property
    def is_final(self) -> bool:
        """Whether the script wants this iterate as it is."""
        norms, has_exact_answer = self.norms, self.accepted is not None and self.is_exact
        return (
            self._is_replay
            or self._solve.follows_newton
            or self.accepted is Reason.CONVERGED_USER_TEST
            or (
                has_exact_answer
                and self._request.is_met_loosely(norms.residual, norms.first_residual)
            )
        )

    @property
    def is_settled(self) -> bool:
        """Whether the last steps show, field by field, that the error left is within tolerance."""
        if self._unmeasured:
            self._field_steps += list(self._problem.layout.norms(*self._unmeasured))
            self._unmeasured = []
        if len(self._field_steps) < 2 or not self.is_exact or self._request.damping != 1:
            return False
        before, last = self._field_steps[-2:]
        ratio = np.fmax(last / before, 0).max()  # quadratic convergence squares it
        change = np.max(self._field_steps, axis=0)
        allowed = accuracy_for(self._request, True, False) * change
        is_small = max(ratio**2, self.contraction) * last <= allowed
        return bool(ratio < tuning.FAST_CONTRACTION and is_small.all())

    def has_run_off(self, norm: float, size: float) -> bool:
        """Whether a singular Jacobian may have thrown an iterate to this ‖F‖ and ‖x‖."""
        request = self._request
        drop = max(tuning.RUN_OFF_DROP, 10 * request.loosest_rtol) * self.norms.first_residual
        drop = min(drop, self._least / tuning.RUN_OFF_DROP)
        if request.test is not None or norm <= max(drop, request.residual_atol):
            return False
        # An ill-conditioned F has little room to fall, but then every field comes to rest.
        has_fallen = norm < tuning.FAST_CONTRACTION * self.norms.first_residual
        if has_fallen and self.last_step is not None:
            steps, sizes = self._problem.layout.norms(self.last_step, self.point.x)
            if (steps * tuning.RUN_OFF_GROWTH <= sizes).all():
                return False
        return size > tuning.RUN_OFF_GROWTH * self._problem.ranks.norm(self._solve.start.x)

    def step(self) -> tuple[Iterate, float]:
        """Take one step; return where it led, and ‖F‖ there."""
        solve, point, before = self._solve, self.point, self.norms.residual
        solve.history.require_room(point)
        if self.verdict is not None:
            self._rescues_left -= 1
        elif self._steps == 0 and point.origin is not None and solve.problem.callbacks.forms:
            point = self.point = solve.problem.as_newton_sees(point.origin)
        try:
            step, new, norm, is_rough = self._trial(point)
        except Breakdown:
            return self._fail(Reason.LINEAR_SOLVE_FAILED, can_rescue=self._steps > 0)
        self._steps, self.is_exact = self._steps + 1, not is_rough
        if isinstance(new, Reason):  # the line search has ended the iteration
            if not new.converged:
                return self._fail(new)
            self.verdict = self.accepted = new
            return point, before
        assert solve.memory.selector.current is not None
        is_named = self._steps > 1 and solve.memory.options.operator == "auto"
        solve.history.name("newton" if is_named else solve.memory.selector.current.name)
        solve.history.add(new, norm)
        if not math.isfinite(norm):
            return self._fail(Reason.NOT_FINITE)
        self.contraction = norm / self._least if self._least else 0.0
        if is_rough and self.contraction < tuning.FAST_CONTRACTION:
            # The linear solve may have set this residual, so the path itself stays behind.
            self._must_be_exact = True
        else:
            self._advance(new, norm, step)
            return self.point, self.norms.residual
        return new, norm

    def _trial(self, point: Iterate) -> tuple[np.ndarray, Iterate | Reason, float, bool]:
        """The step, where it leads and ‖F‖ there, and whether a rough linear solve gave it."""
        solve, is_rescue = self._solve, self.verdict is not None
        search = newton_step.backtrack if is_rescue else newton_step.search
        step, is_rough = newton_step.direction(solve, point, self._must_be_exact)
        new, norm = search(solve, point, step, self.norms.residual)
        if isinstance(new, Reason) and new.converged and not solve.follows_newton:
            # Some line searches end the solve on a test of their own, which is not the script's.
            self._passed_at = self._passed_at or self._count
            if solve.problem.ranks.norm(step) >= self._request.step_stol * self.norms.solution:
                new, norm = newton_step.backtrack(solve, point, step, self.norms.residual)
        if is_rough and not norm < tuning.WANDERING * self.norms.residual:
            self._must_be_exact = True
            return self._trial(point)
        return step, new, norm, is_rough

    def _advance(self, new: Iterate, norm: float, step: np.ndarray) -> None:
        problem, before = self._problem, self.norms
        taken, size = problem.ranks.norm(step), problem.ranks.norm(new.newton_x)
        self.last_step = step
        self._unmeasured.append(step)
        del self._unmeasured[1:-2]  # the first and the last two show enough
        self.point = new
        self.norms = Norms(
            before.iteration + 1,
            norm,
            taken,
            size,
            before.first_residual,
            before.first_step or taken,
        )
        if before.iteration == 0:
            self.first_contraction = self.contraction
        elif before.iteration == 1:
            was_fast = tuning.ACCURACY < (self.first_contraction or 0) < tuning.FAST_CONTRACTION
            self.is_deceptive = was_fast and self.contraction > tuning.FAST_CONTRACTION
        if norm < before.residual and before is self._safe[1]:
            self._safe = new, self.norms
        self._least = min(self._least, norm)
        if self.verdict is None:
            is_users = isinstance(self._solve.memory.selector.current, UserJacobian)
            self._linear_failures += is_users and problem.callbacks.ksp.getConvergedReason() < 0
        elif norm < tuning.RESCUE_GAIN * before.residual:
            self._rescues_left = max(self._rescues_left, tuning.RESCUE_PATIENCE)
        self._judge(step)

    def _judge(self, step: np.ndarray | None) -> None:
        request, point, norms = self._request, self.point, self.norms
        if self.verdict is None:
            self._count = norms.iteration
        else:
            norms = norms._replace(iteration=request.max_it)
        reason = request.verdict(Status(norms, point.newton_x, point.newton_residual, step))
        if reason and reason.converged:
            self._passed_at = self._passed_at or self._count
            if step is None or not self.has_run_off(norms.residual, norms.solution):
                self.verdict, self.accepted = self.verdict or reason, reason
                return
            reason = None  # F has not fallen, so only more steps can tell
        if step is not None and self._is_idle():
            self._try_newtons_luck()
        elif self.verdict is None:
            if reason is None and self._linear_failures >= request.linear_failures:
                reason = Reason.LINEAR_SOLVE_FAILED
            if reason is None and norms.iteration >= request.max_it:
                reason = Reason.LINEAR_SOLVE_FAILED if self._passed_at else Reason.ITERATION_LIMIT
            if reason:
                self._fail(reason, step is not None and reason is not Reason.USER_TEST_FAILED)

    def _fail(self, reason: Reason, can_rescue: bool = True) -> tuple[Iterate, float]:
        """Newton ends here. Our line search goes on from where ‖F‖ last had only fallen."""
        self._rescues_left = 0
        if self.verdict is None and can_rescue and not self._solve.follows_newton:
            self._rescues_left = min(self._steps + 1, tuning.RESCUE_PATIENCE)
        # If it has only run out of iterations, its last may be the best place to go on from.
        if reason is not Reason.ITERATION_LIMIT or self.norms.residual > self._least:
            (self.point, self.norms), self.contraction = self._safe, math.inf
        self.verdict = self.verdict or reason
        return self.point, self.norms.residual

    def _is_idle(self) -> bool:
        """Whether several steps have changed only the last bits."""
        norms = self.norms
        self._idle_steps += (
            norms.step <= tuning.IDLE_ULPS * self._problem.layout.eps * norms.solution
        )
        is_watched = self._request.test is None and not self._is_replay
        return is_watched and self._idle_steps > tuning.IDLE_NEWTON_STEPS

    def _try_newtons_luck(self) -> None:
        """A tolerance this near rounding error is met or missed by the last bits of each step.

        Only the stock assembler and the user's solver, from the incoming u, have Newton's bits.
        """
        solve, norms, luck = self._solve, self.norms, tuning.WITHIN_LUCK
        lucky = norms._replace(residual=self._least / luck, step=norms.step / luck)
        if self.verdict is not None or self._request.by_tolerances(lucky) is None:
            self._fail(Reason.STAGNATED, can_rescue=False)
            return
        self._problem.fall_back_to_stock()
        solve.memory.selector.keep_to_users_solver(self._problem)
        self.point = self._problem.as_newton_sees(solve.start.newton_x)
        self.norms = norms._replace(iteration=0, residual=norms.first_residual, first_step=0.0)
        self.contraction, self._is_replay = math.inf, True
