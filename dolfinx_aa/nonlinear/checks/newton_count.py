"""The iterations that Newton would have taken, which scripts adapt their time step to.

Near a root each of Newton's errors is a constant times the square of the one before. A `Forecast`
measures the constant of the first step. Those of the next two are in a ratio to it that changes
slowly, so they are measured again only when the count depends on them.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dolfinx_aa.nonlinear.checks.root import Forecast, PredictedStep
from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.result import Reason
from dolfinx_aa.tuning import Tuning

_LEVELS = 3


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

    def conclude(
        self, forecast: Forecast, request: Request, state: State, met: Reason | None, size: float
    ) -> State:
        """The state with Newton's count and verdict. It has no reason if no test can be met.

        Args:
            forecast: Newton's steps towards the root.
            request: The script's.
            state: At the root.
            met: The test that the root is known to meet, if any.
            size: Its norm.
        """
        start, root = forecast.newton.norms._replace(solution=size), forecast.root
        iterates = self._predict(forecast, request, start)
        end, verdict = _first_verdict(iterates, lambda norms: _verdict(forecast, request, norms))
        if end and verdict and verdict.converged:
            state = state._replace(
                reason=verdict, iterations=end.iteration, forecast_norm=end.residual
            )
        else:
            state = state._replace(reason=met, iterations=request.max_it, newton_fails=bool(met))
        if state.reason and request.test is not None:
            # Its last call is at the answer, as under Newton.
            norms = start._replace(
                iteration=state.iterations, residual=state.norm, step=forecast.rounding.step
            )
            request.test(Status(norms, root.x, root.residual, 0 * root.x))
        return state

    def _predict(self, forecast: Forecast, request: Request, start: Norms) -> Iterator[Norms]:
        """Newton's iterates, with as much measured as the count depends on."""
        tuning = self._tuning.count
        later = min(start.iteration, 1)
        ratios, uncertainties = self._ratios[later], self._uncertainties[later]
        np.minimum(uncertainties * tuning.growth, tuning.unmeasured, out=uncertainties)

        def iterates(bias: int) -> Iterator[Norms]:
            """With all that is not measured moved by its uncertainty, to this power."""
            steps, origin = forecast.steps, forecast.steps[0].before
            measured = np.array([each.after * origin / each.before**2 for each in steps])
            measured = np.minimum(np.fmax(measured, 0.0), sys.float_info.max)  # 0/0 is no error
            constants = measured[0] * ratios * uncertainties[:, None] ** bias
            constants[: len(measured)] = measured[:_LEVELS]
            if not forecast.is_refined and len(measured) <= _LEVELS:
                constants[len(measured) - 1, 1] *= tuning.stale**bias
            if forecast.is_reused:
                constants *= tuning.reused**bias
            return _iterates(forecast, request, start, constants)

        def count(bias: int) -> int:
            end, _ = _first_verdict(iterates(bias), request.tolerances.verdict)
            return end.iteration if end else request.max_it

        while True:
            self._learn(forecast.steps, ratios, uncertainties)
            if count(1) == count(-1) or not _measure_more(forecast):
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
    rate, rounding = forecast.rate, forecast.rounding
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
    iterates: Iterable[Norms], test: Callable[[Norms], Reason | None]
) -> tuple[Norms | None, Reason | None]:
    for norms in iterates:
        if reason := test(norms):
            return norms, reason
    return None, None


def _verdict(forecast: Forecast, request: Request, norms: Norms) -> Reason | None:
    """The script's test on a predicted iterate. The user's own gets vectors of the right size."""
    if request.test is None:
        return request.tolerances.verdict(norms)
    ranks, start, root = forecast.problem.ranks, forecast.newton.point, forecast.root
    residual, step = start.newton_residual, root.x - start.newton_x
    residual = residual * (norms.residual / (ranks.norm(residual) or 1.0))
    step = step * (norms.step / (ranks.norm(step) or 1.0))
    return request.test(Status(norms, root.x, residual, step))
