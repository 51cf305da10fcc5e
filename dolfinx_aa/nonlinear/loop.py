"""One solve: sub-iterations where they reach Newton's root, and else Newton's steps."""

import math

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.accelerated import Run
from dolfinx_aa.nonlinear.conclusion import Outcome, conclude, linear_rate
from dolfinx_aa.nonlinear.curvature import Landing
from dolfinx_aa.nonlinear.history import Stopped
from dolfinx_aa.nonlinear.newton import NewtonPath
from dolfinx_aa.nonlinear.polish import polish
from dolfinx_aa.nonlinear.request import accuracy_for
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.nonlinear.stopping import Signal
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason
from dolfinx_aa.selection import rules

_PINNED_FAILURES = {
    Signal.ROUNDING: Reason.STAGNATED,
    Signal.REJECTED: Reason.USER_TEST_FAILED,
    Signal.NOT_FINITE: Reason.NOT_FINITE,
    Signal.BREAKDOWN: Reason.LINEAR_SOLVE_FAILED,
}
_PINNED = "the operator was pinned by the option implicit"
_MILD = "the step is mild enough for an operator that is cheap or kept from earlier solves"
_NOT_NEWTONS = "sub-iterations did not clearly reach Newton's root, so Newton's steps followed"
CHEAP = "Jacobians are so cheap here that Newton's steps are the quickest way"
_SCRIPTED = "the script's tolerance, line search or update hook asks for Newton's own iterates"
_NONLINEAR = "recent steps were strongly nonlinear, so it began with Newton's steps"
_FRESH = "no Jacobian was at hand to keep, so it began with Newton's step"
_RESCUED = "Newton's steps failed, and a line search of the plug-in's went on from there"


class Loop:
    """Moves between the accelerated mode and Newton's."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self._problem, self._request = solve, solve.problem, solve.request
        self._memory, self._selector = solve.memory, solve.memory.selector
        self._has_front, self._fast = False, tuning.FAST_CONTRACTION
        self._curvature: float | None = None
        self._unproven: tuple[Iterate, float] | None = None  # a root that may yet be Newton's

    def run(self) -> Outcome:
        """Solve from the incoming u."""
        path = self._path = NewtonPath(self._solve)
        history = self._solve.history
        if path.is_over:
            return self._newtons_outcome()
        if path.norms.residual == 0:
            return Outcome(Reason.CONVERGED_RESIDUAL, path.point, max(self._request.min_it, 1))
        try:
            if self._selector.newtons is not None:
                return self._follow_newton()
            start = self._first_guess()
            is_smooth = bool(start and start[1] < tuning.CLOSE_PREDICTION * path.norms.residual)
            carried = self._memory.count.take_landing(is_smooth)
            outcome = start and self._accelerate(*start, carried)
            has_served = start and outcome is not None
            if start:
                is_pinned = self._memory.options.operator != "auto"
                history.justify(_PINNED if is_pinned else _MILD if has_served else _NOT_NEWTONS)
            while outcome is None and not path.is_over:
                point, norm = path.step()
                if self._leaves_newton(norm):
                    outcome = self._finish_from(point, norm)
        except Stopped as stop:
            count = path.count + 1 if stop.reason is not Reason.SUB_ITERATION_LIMIT else math.inf
            return Outcome(stop.reason, stop.point, int(min(count, self._request.max_it)))
        except Breakdown as breakdown:  # of a pinned operator
            return Outcome(breakdown.reason, path.point, 0)
        return self._learn_from(outcome or self._newtons_outcome(), has_served)

    def _follow_newton(self) -> Outcome:
        """Newton's steps are so cheap that nothing else is worth a thought."""
        path = self._path
        self._solve.history.justify(CHEAP)
        while not path.is_over:
            path.step()
        outcome = self._newtons_outcome()
        if path.accepted and not path.is_final and path.last_step is not None:
            point = polish(self._solve, path.point, path.norms.residual, path.last_step)
            outcome = outcome._replace(point=point)
        return self._learn_from(outcome, None)

    def _learn_from(self, outcome: Outcome, has_served: bool | None) -> Outcome:
        path = self._path
        if outcome.reason.converged and path.verdict and not path.verdict.converged:
            self._solve.history.justify(_RESCUED)
        curvature = self._curvature if path.first_contraction is None else path.first_contraction
        curvature = math.inf if curvature is None else curvature
        norms = self._solve.history.residual_norms
        if outcome.reason.converged and norms[-1] > tuning.FAST_CONTRACTION * norms[0]:
            curvature = None  # the run is at rest, and what did not contract was rounding error
        self._memory.start_mode.learn(curvature, outcome.iterations, has_served, path.is_deceptive)
        return outcome

    def _leaves_newton(self, norm: float) -> bool:
        """Whether to go on from Newton's latest iterate with its Jacobian kept."""
        path, request = self._path, self._request
        if path.is_final or path.accepted:
            return not path.is_final and not path.is_settled
        if not (
            request.is_predictable and path.contraction < self._fast + abs(1 - request.damping)
        ):
            return False
        if path.norms.iteration <= 1 and self._memory.start_mode.is_deceptive:
            return False
        if self._unproven is not None:
            return True
        reduction = accuracy_for(request, True, False) * path.norms.first_residual / (norm or 1.0)
        steps = rules.newton_steps(path.contraction, reduction)
        is_free = path.is_exact and path.verdict is None and request.damping == 1
        return not (is_free and self._selector.prefers_newton(steps, path.contraction, reduction))

    def _finish_from(self, point: Iterate, norm: float) -> Outcome | None:
        """Go on from Newton's iterate, or try a root that was too far from an earlier one."""
        # An accepted iterate is only refined, with no check of the root.
        known, self._unproven = None if self._path.accepted else self._unproven, None
        outcome = self._accelerate(*(known or (point, norm)))
        if known or self._unproven is None:  # if that failed, Newton must come nearer
            self._fast, self._unproven = self._fast * tuning.FAST_CONTRACTION, None
        return outcome

    def _first_guess(self) -> tuple[Iterate, float] | None:
        """Where the accelerated mode starts, and ‖F‖ there; None if Newton's step comes first."""
        solve, problem, selector, memory = self._solve, self._problem, self._selector, self._memory
        memory.window.accelerator()  # its compiled passes serve the predictor too
        selector.begin(problem, solve.start)
        is_auto = memory.options.operator == "auto"
        self._has_front = is_auto and memory.fronts.has_front(problem, solve.start)
        if solve.follows_newton:
            selector.keep_to_users_solver(problem)
        elif self._has_front:
            selector.keep_small_entries(problem)
        if selector.has_jacobian and (solve.follows_newton or not self._request.is_predictable):
            solve.history.justify(_SCRIPTED)
            memory.predictor.skip()
            return None
        is_wanted = memory.start_mode.is_accelerated or not selector.has_jacobian
        point = memory.predictor.guess(problem, solve.start, is_wanted)
        solve.history.justify(_FRESH if is_wanted else _NONLINEAR)
        if not is_wanted:
            return None
        if selector.current is None and not self._build(point):
            return None
        assert selector.current is not None
        if selector.current.is_jacobian and selector.built_at is solve.start.newton_x:
            return None
        return point, problem.ranks.norm(point.residual)

    def _accelerate(
        self, point: Iterate, norm: float, carried: Landing | None = None
    ) -> Outcome | None:
        """Iterate, with a new P as often as that pays. None hands the solve back to Newton."""
        path, has_jacobian = self._path, self._selector.has_jacobian
        is_linear = path.is_linear if path.accepted else self._memory.start_mode.is_linear
        is_exact, reference = is_linear and self._wants_exactness(), path.norms.residual
        is_hard = has_jacobian and self._memory.start_mode.is_strongly_nonlinear
        is_sensitive = self._has_front or is_hard or path.norms.iteration > 0
        accuracy = accuracy_for(self._request, path.accepted is not None, is_sensitive)
        if not path.accepted:
            accuracy *= tuning.STEP_ACCURACY ** max(
                path.norms.iteration - tuning.USUAL_NEWTON_STEPS, 0
            )
        damping, retreats = 1.0 if has_jacobian else self._request.damping, 0
        while self._selector.current is not None or self._build(point):
            run = Run(
                self._solve, 0.0 if is_exact else accuracy, path.count, path.accepted, damping
            )
            end = run.iterate(point, norm)
            point, norm = end.point, end.norm
            if end.signal in (Signal.ACCURATE, Signal.ROUNDING):
                outcome, curvature = conclude(self._solve, path, end, carried)
                self._curvature = self._curvature if curvature is None else curvature
                self._unproven = None if outcome else (point, norm)
                is_linear = curvature is not None and curvature <= tuning.LINEAR_CURVATURE
                if not (outcome and is_linear and self._wants_exactness()) or is_exact or end.step:
                    return outcome
                is_exact = True
            elif has_jacobian:
                if end.signal not in (Signal.STALE, Signal.BREAKDOWN, Signal.DIVERGED):
                    return None
                if not norm < tuning.REAL_PROGRESS * reference:
                    return None
                reference = norm
            elif end.signal is Signal.NOT_FINITE and self._problem.fall_back_to_stock():
                continue
            elif self._may_retreat(end.signal, retreats):
                damping, retreats = damping * tuning.RETREAT_DAMPING, retreats + 1
            else:
                return Outcome(_PINNED_FAILURES.get(end.signal, Reason.DIVERGED), point, 1)
        return None

    def _wants_exactness(self) -> bool:
        """Whether Newton would solve a linear problem to rounding error."""
        return self._selector.has_jacobian and not linear_rate(self._solve)

    def _may_retreat(self, signal: Signal, retreats: int) -> bool:
        options = self._memory.options
        has_blown_up = signal in (Signal.DIVERGED, Signal.NOT_FINITE)
        is_free = not options.is_published_iteration and options.depth != 0
        return has_blown_up and is_free and retreats < tuning.RETREATS

    def _build(self, point: Iterate) -> bool:
        try:
            self._selector.build(self._problem, point)
        except Breakdown:
            if not self._selector.has_jacobian:
                raise
        return self._selector.current is not None

    def _newtons_outcome(self) -> Outcome:
        path = self._path
        reason = path.accepted or path.verdict
        assert reason is not None
        return Outcome(reason, path.point, path.count)
