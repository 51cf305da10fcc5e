"""The iterations that Newton would have taken, which scripts adapt their time step to.

Near a root each of Newton's errors is a constant times the square of the one before. `Curvature`
measures the constant of the first step. Those of the next two are in a ratio to it that changes
slowly, so they are measured again only when the count depends on them.
"""

import math
from collections.abc import Callable

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.curvature import Curvature, Landing
from dolfinx_aa.nonlinear.request import Norms, Request
from dolfinx_aa.result import Reason

Test = Callable[[Norms], Reason | None]
_LEVELS = 3


def follow(
    test: Test,
    start: Norms,
    distance: float,
    constants: np.ndarray,
    rate: float,
    floors: np.ndarray,
    max_it: int,
) -> tuple[int, Reason | None]:
    """Put Newton's predicted iterates to a test; return where that ends, and its verdict.

    Args:
        test: The convergence test.
        start: Newton's last true iterate.
        distance: Its distance from the root.
        constants: A row for each of the next steps, the last for all after it: the factor on the
            square of ‖F‖ and of the distance, both relative to the start's.
        rate: The linear contraction that damping or an inexact linear solve adds.
        floors: The rounding error in ‖F‖ and in a step.
        max_it: Newton's limit.
    """
    residual = error = 1.0
    rows, first_step = constants.tolist(), start.first_step
    for iteration in range(start.iteration + 1, max_it + 1):
        for_residual, for_error = rows[min(iteration - start.iteration, len(rows)) - 1]
        step = max(error * distance, floors[1])
        residual *= min(rate + for_residual * residual, max(rate, tuning.LARGEST_CURVATURE))
        error *= min(rate + for_error * error, max(rate, tuning.LARGEST_CURVATURE))
        first_step = first_step or step
        norm = max(residual * start.residual, floors[0])
        norms = Norms(iteration, norm, step, start.solution, start.first_residual, first_step)
        if reason := test(norms):
            return iteration, reason
    return max_it, None


class NewtonCount:
    """Keeps the ratios between Newton's constants, and how far they are trusted."""

    def __init__(self) -> None:
        # From the incoming u, and from a later iterate, whose error has another shape.
        self._ratios = np.ones((2, _LEVELS, 2))
        self._doubts = np.full((2, _LEVELS), tuning.COUNT_DOUBT)
        self._last: Landing | None = None
        self._carried_solves = 0

    def take_landing(self, is_smooth: bool) -> Landing | None:
        """The last first landing that was measured, if a smooth solve may still go by it."""
        last, self._last = self._last, None
        self._carried_solves += 1
        return last if is_smooth and self._carried_solves <= tuning.CARRIED_SOLVES else None

    def predict(
        self,
        request: Request,
        test: Test,
        start: Norms,
        curvature: Curvature,
        rate: float,
        floors: np.ndarray,
    ) -> tuple[int, Reason | None]:
        """Newton's count and verdict. The arguments are as for `follow`."""
        later = min(start.iteration, 1)
        ratios, doubts, landings = self._ratios[later], self._doubts[later], curvature.landings
        np.minimum(doubts * tuning.COUNT_DOUBT_GROWTH, tuning.COUNT_DOUBT, out=doubts)

        def outcome(test: Test, bias: float = 0.0) -> tuple[int, Reason | None]:
            """With all that is not measured moved by its doubt, to this power."""
            origin = landings[0].before
            measured = np.nan_to_num([each.after * origin / each.before**2 for each in landings])
            constants = measured[0] * ratios * doubts[:, None] ** bias
            constants[: len(measured)] = measured[:_LEVELS]
            if not curvature.is_refined and len(measured) <= _LEVELS:
                constants[len(measured) - 1, 1] *= tuning.STALE_DOUBT**bias
            constants *= tuning.CARRIED_DOUBT ** (bias * curvature.is_carried)
            return follow(test, start, origin[1], constants, rate, floors, request.max_it)

        while True:
            self._learn(landings, ratios, doubts)
            is_open = outcome(request.by_tolerances, 1)[0] != outcome(request.by_tolerances, -1)[0]
            if not is_open or not 0 < landings[-1].contraction < math.inf:
                break
            if curvature.is_carried:
                curvature.measure()
                landings = curvature.landings
            elif not curvature.is_refined:
                curvature.refine()
            elif len(landings) < _LEVELS:
                curvature.extend()
            else:
                break
        self._last = landings[0] if start.iteration == 0 else None
        self._carried_solves *= curvature.is_carried
        return outcome(test)

    @staticmethod
    def _learn(landings: list[Landing], ratios: np.ndarray, doubts: np.ndarray) -> None:
        first = landings[0]
        for level, landing in enumerate(landings[1:_LEVELS], 1):
            ratio = landing.after / first.after * (first.before / landing.before) ** 2
            if np.isfinite(ratio).all():
                ratios[level:][doubts[level:] >= tuning.COUNT_DOUBT] = ratio  # for lack of better
                ratios[level], doubts[level] = ratio, 1.0
