"""The iterations that Newton would have taken, which scripts adapt their time step to.

Near a root each of Newton's errors is a constant times the square of the one before. A `Forecast`
measures the constant of the first step. Those of the next two are in a ratio to it that changes
slowly, so they are measured again only when the count depends on them.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dolfinx_aa.nonlinear.checks.root import Forecast, PredictedStep
from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason
from dolfinx_aa.tuning import Tuning

_LEVELS = 3
_KRYLOV_OVERSHOOT = 0.5  # the share of its tolerance at which a linear solve usually ends


def linear_rate(problem: Problem, request: Request) -> float:
    """The contraction that damping and an iterative linear solver leave to Newton near a root."""
    callbacks = problem.callbacks
    inexactness = 0.0 if callbacks.is_direct else callbacks.ksp.getTolerances()[0]
    return abs(1 - request.damping) + _KRYLOV_OVERSHOOT * inexactness


class NewtonCount:
    """Keeps the ratios between Newton's constants, and how far they are trusted."""

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        # From the incoming u, and from a later iterate, whose error has another shape.
        self._ratios = np.ones((2, _LEVELS, 2))
        self._uncertainties = np.full((2, _LEVELS), tuning.count.unmeasured)
        self._last: PredictedStep | None = None
        self._age = 0
        self.reusable_step: PredictedStep | None = None

    def begin(self) -> None:
        """A solve starts. It may go by the last solve's first step, unless that is too old."""
        self._age += 1
        self.reusable_step = self._last if self._age <= self._tuning.root.reuses else None
        self._last = None

    def at_root(
        self, forecast: Forecast, request: Request, met: Reason | None, size: float
    ) -> tuple[int, Reason | None]:
        """Newton's count, and the test that has been met; None if no test can be.

        Args:
            forecast: Newton's steps towards the root.
            request: The script's.
            met: The test that the root is known to meet, if any.
            size: Its norm.
        """
        start, root = forecast.newton.norms._replace(solution=size), forecast.root
        iterates = self._predict(forecast, request, start)
        count, verdict = _first_verdict(iterates, lambda norms: _verdict(forecast, request, norms))
        if verdict is None or not verdict.converged:
            count, verdict = request.max_it, None
        reason = met or verdict
        if reason and request.test is not None:  # its last call is at the answer, as under Newton
            norm = forecast.problem.ranks.norm(root.residual)
            norms = start._replace(iteration=count, residual=norm, step=forecast.rounding.step)
            request.test(Status(norms, root.x, root.residual, 0 * root.x))
        return count, reason

    def _predict(self, forecast: Forecast, request: Request, start: Norms) -> Iterator[Norms]:
        """Newton's iterates, with as much measured as the count depends on."""
        tuning = self._tuning.count
        later = min(start.iteration, 1)
        ratios, uncertainties = self._ratios[later], self._uncertainties[later]
        np.minimum(uncertainties * tuning.growth, tuning.unmeasured, out=uncertainties)

        def iterates(bias: int) -> Iterator[Norms]:
            """With all that is not measured moved by its uncertainty, to this power."""
            steps, origin = forecast.steps, forecast.steps[0].before
            measured = np.nan_to_num([each.after * origin / each.before**2 for each in steps])
            constants = measured[0] * ratios * uncertainties[:, None] ** bias
            constants[: len(measured)] = measured[:_LEVELS]
            if not forecast.is_refined and len(measured) <= _LEVELS:
                constants[len(measured) - 1, 1] *= tuning.stale**bias
            if forecast.is_reused:
                constants *= tuning.reused**bias
            return _iterates(forecast, request, start, constants)

        while True:
            self._learn(forecast.steps, ratios, uncertainties)
            most, _ = _first_verdict(iterates(1), request.tolerances.verdict, request.max_it)
            fewest, _ = _first_verdict(iterates(-1), request.tolerances.verdict, request.max_it)
            if most == fewest or not _measure_more(forecast):
                break
        self._last = forecast.steps[0] if start.iteration == 0 else None
        if not forecast.is_reused:
            self._age = 0
        return iterates(0)

    def _learn(
        self, steps: list[PredictedStep], ratios: np.ndarray, uncertainties: np.ndarray
    ) -> None:
        first = steps[0]
        for level, step in enumerate(steps[1:_LEVELS], 1):
            ratio = step.after / first.after * (first.before / step.before) ** 2
            if np.isfinite(ratio).all():
                is_unknown = uncertainties[level:] >= self._tuning.count.unmeasured
                ratios[level:][is_unknown] = ratio  # for lack of better
                ratios[level] = ratio
                uncertainties[level] = 1.0


def _measure_more(forecast: Forecast) -> bool:
    """Make the forecast surer, by the cheapest means that is left. False if there is none."""
    if not 0 < forecast.steps[-1].contraction < math.inf:
        return False
    if forecast.is_reused:
        forecast.measure()
    elif not forecast.is_refined:
        forecast.refine()
    elif len(forecast.steps) < _LEVELS:
        forecast.extend()
    else:
        return False
    return True


def _iterates(
    forecast: Forecast, request: Request, start: Norms, constants: np.ndarray
) -> Iterator[Norms]:
    """The norms of Newton's iterates after ``start``, up to its limit.

    ``constants`` has a row for each of the next steps, the last for all after it: the factor on
    the square of ‖F‖ and of the distance, both relative to the start's.
    """
    rate, rounding = linear_rate(forecast.problem, request), forecast.rounding
    slowest = max(rate, forecast.problem.tuning.root.limit)
    rows, distance = constants.tolist(), forecast.steps[0].before[1]
    residual = error = 1.0
    first_step = start.first_step
    for iteration in range(start.iteration + 1, request.max_it + 1):
        for_residual, for_error = rows[min(iteration - start.iteration, len(rows)) - 1]
        step = max(error * distance, rounding.step)
        first_step = first_step or step
        residual *= min(rate + for_residual * residual, slowest)
        error *= min(rate + for_error * error, slowest)
        norm = max(residual * start.residual, rounding.residual)
        yield Norms(iteration, norm, step, start.solution, start.first_residual, first_step)


def _first_verdict(
    iterates: Iterable[Norms], test: Callable[[Norms], Reason | None], limit: int = 0
) -> tuple[int, Reason | None]:
    for norms in iterates:
        if reason := test(norms):
            return norms.iteration, reason
    return limit, None


def _verdict(forecast: Forecast, request: Request, norms: Norms) -> Reason | None:
    """The script's test on a predicted iterate. The user's own gets vectors of the right size."""
    if request.test is None:
        return request.tolerances.verdict(norms)
    ranks, start, root = forecast.problem.ranks, forecast.newton.point, forecast.root
    residual, step = start.newton_residual, root.x - start.newton_x
    residual = residual * (norms.residual / (ranks.norm(residual) or 1.0))
    step = step * (norms.step / (ranks.norm(step) or 1.0))
    return request.test(Status(norms, root.x, residual, step))
