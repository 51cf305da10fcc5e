"""The iteration u ← u - P⁻¹F(u) under Anderson acceleration, from the incoming u to the verdict."""

import math

import numpy as np

from dolfinx_aa.nonlinear.policy import Policy
from dolfinx_aa.nonlinear.progress import Progress, length
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.nonlinear.stopping import StoppingTest
from dolfinx_aa.nonlinear.window import Accelerator
from dolfinx_aa.options import Options
from dolfinx_aa.preconditioners import Operator
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.problem.system import Iterate, System
from dolfinx_aa.result import Breakdown, Reason

_ROUNDING_CHECK_INTERVAL = 4


class Loop:
    """The sub-iterations of one solve.

    Attributes:
        start: The incoming u, with the Dirichlet data imposed.
        test: The stopping test.
        last_finite: The last values whose residual was finite.
        residual_norms: ‖F‖ of the incoming u, then after each sub-iteration.
        operators: The names of those that have run.
    """

    def __init__(
        self,
        system: System,
        request: Request,
        options: Options,
        incoming: np.ndarray,
        noise: np.ndarray,
        norm: FormMatrix | None,
    ) -> None:
        self.system, self.request, self._limit = system, request, options.max_sub_it
        self.noise, self._norm = noise, norm
        self.start, first_norm = system.start_from(incoming)
        self.sizes = system.layout.norms(self.start.x)[0]
        self.test = StoppingTest(request, options, first_norm, self.sizes, system.layout.eps)
        self.last_finite = incoming
        self.residual_norms = [first_norm]
        self.operators: list[str] = []
        self._next_rounding_check = 0

    @property
    def iterations_left(self) -> int:
        """Sub-iterations that max_sub_it still allows."""
        return self._limit + 1 - len(self.residual_norms)

    def run(
        self, operator: Operator, point: Iterate, anderson: Accelerator, policy: Policy
    ) -> tuple[Reason, Iterate]:
        """Iterate with one operator. Return why that ended, and the solution or best iterate."""
        system, request = self.system, self.request
        progress = self.begin(operator, anderson)
        while True:
            if not operator.is_diagonal and (reason := self._test_residual(point, progress)):
                break
            try:
                step = self.step(operator, point)
            except Breakdown as breakdown:
                self._note(point, math.nan, progress, None)
                reason = breakdown.reason
                break
            products = progress.measure(point, step, anderson)
            if reason := self._test_step(point, step, progress, policy):
                break
            damping = request.damping * policy.damping
            x = point.x + (step if damping == 1 else damping * step)
            if products is None:
                anderson.restart()
            else:
                x = anderson.advance(x, products)
            if request.update is not None:
                x = request.update(point.x, x)
            point = system.evaluate(x)
            self.residual_norms.append(math.nan)
        return reason, point if reason.converged else progress.best or point

    def begin(self, operator: Operator, anderson: Accelerator) -> Progress:
        """Start a run with an empty window."""
        if operator.name not in self.operators[-1:]:
            self.operators.append(operator.name)
        anderson.restart()
        return Progress(self.system.layout, operator, self.start.x, self.noise, self._norm)

    def step(self, operator: Operator, point: Iterate) -> np.ndarray:
        """-P⁻¹F, with P the identity in Dirichlet rows."""
        with self.system.timing_operator():
            step = operator.step(point.residual, self.test.reduction)
        constrained = self.system.constrained
        step[constrained] = -point.residual[constrained]
        return step

    def status(self, point: Iterate, progress: Progress | None, step: np.ndarray | None) -> Status:
        """What the user's hooks are told."""
        iteration = len(self.residual_norms) - 1
        measured = progress is not None and step is not None
        return Status(
            iteration,
            max(self.system.tally.jacobian_assemblies, min(iteration, 1)),
            point.x,
            point.residual,
            self.residual_norms[-1],
            float(np.linalg.norm(progress.size if progress and progress.merits else self.sizes)),
            step,
            length(progress.errors) if progress and measured else math.inf,
        )

    def mark_noise(self, progress: Progress) -> None:
        """Remember fields that hold only rounding error, as no digit of them can be found."""
        tiny = progress.size <= 1e-10 * progress.size.max()
        self.noise[:] = tiny & (progress.steps[-1] >= 1e-4 * progress.size)

    def _note(
        self, point: Iterate, norm: float, progress: Progress, step: np.ndarray | None
    ) -> None:
        """Record the residual of a new iterate, once."""
        if (
            len(self.residual_norms) > 1
            and math.isnan(self.residual_norms[-1])
            and not math.isnan(norm)
        ):
            self.residual_norms[-1] = norm
            if math.isfinite(norm):
                self.last_finite = point.x
                if self.request.monitor is not None:
                    self.request.monitor(self.status(point, progress, step))

    def _test_residual(self, point: Iterate, progress: Progress) -> Reason | None:
        residual = self.system.layout.norms(point.residual)[0]
        norm = length(residual)
        self._note(point, norm, progress, None)
        if not math.isfinite(norm):
            return Reason.NOT_FINITE
        if not progress.merits:
            self.test.expect(norm)
        reason = self.test.on_residual(residual, progress, self.noise)
        return None if point.origin is not None or self._must_go_on() else reason

    def _test_step(
        self, point: Iterate, step: np.ndarray, progress: Progress, policy: Policy
    ) -> Reason | None:
        self._note(point, progress.residual_norms[-1], progress, step)
        if progress.merits[-1] == math.inf:
            return Reason.NOT_FINITE
        if point.origin is None and not self._must_go_on():
            reason = self.test.on_step(progress, self.noise)
            if self.request.test is not None and progress.residual_norms[-1] > 0:
                reason = self.request.test(self.status(point, progress, step))
                if (
                    reason
                    and reason.converged
                    and not self.test.fields_are_accurate(progress, self.noise)
                ):
                    reason = None
            if reason := reason or self._test_rounding(point, step, progress):
                return reason
        if self.iterations_left <= 0:
            return Reason.SUB_ITERATION_LIMIT
        return policy.review(progress, self.test.reduction)

    def _must_go_on(self) -> bool:
        """A user's test has had its iteration 0, with the incoming u."""
        return self.request.test is not None and len(self.residual_norms) == 1

    def _test_rounding(self, point: Iterate, step: np.ndarray, progress: Progress) -> Reason | None:
        """End a run that has stalled because nothing is left but rounding error."""
        iteration = len(self.residual_norms)
        if not progress.iterations or iteration < self._next_rounding_check:
            return None
        tiny = length(progress.steps[-1]) <= self.system.layout.eps**0.75 * progress.size_norm
        if not tiny or progress.contraction(1) < 0.3:
            return None
        self._next_rounding_check = iteration + _ROUNDING_CHECK_INTERVAL
        if not self.system.is_rounding_error(point):
            return None
        self.mark_noise(progress)
        if self.request.test is not None:
            progress.errors = progress.steps[-1]
            return self.request.test(self.status(point, progress, step)) or Reason.STAGNATED
        return self.test.at_rounding_error(progress) or Reason.STAGNATED
