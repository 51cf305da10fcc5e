"""How small a step can get before it is only rounding error.

That depends on the conditioning and on the other fields: a pressure that is exactly zero still
receives the rounding error of the velocity. So it is measured, by changing the last bits of x.
"""

import numpy as np

from dolfinx_aa.linear.base import LinearSolver
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.tuning import Tuning


class RoundingError:
    """The last measurement. It is kept between solves as a guide, but never for a verdict.

    Attributes:
        steps: The rounding error in each field of a step.
        residuals: That in each field of F.
    """

    def __init__(self, layout: Layout, tuning: Tuning) -> None:
        self._eps = layout.eps
        self._tuning = tuning
        self.steps, self.residuals, self._sizes = np.zeros((3, layout.count))

    def floors(self, sizes: np.ndarray) -> np.ndarray:
        """The smallest steps that mean anything in fields of these sizes."""
        return np.maximum(self.steps, self._tuning.rounding.ulps * self._eps * sizes)

    def is_outdated(self, sizes: np.ndarray) -> bool:
        """Whether some field has changed its order of magnitude since."""
        now, then = (np.maximum(s, self.steps / self._eps**0.5) for s in (sizes, self._sizes))
        limit = self._tuning.acceleration.rescale * np.minimum(now, then)
        return bool(np.any(np.maximum(now, then) > limit))

    def measure(
        self,
        problem: Problem,
        solver: LinearSolver,
        point: Iterate,
        sizes: np.ndarray,
        is_direct: bool,
    ) -> None:
        """Measure at an exact point, whose fields have these sizes, with a direct solve or not."""
        shift = self._tuning.rounding.ulps * self._eps * point.x * problem.random_signs()
        change = problem.response(point, shift, 1.0)
        step = solver.step(problem, change, self._tuning.krylov.loosest)
        if is_direct:  # it gives the shift back, and what is left is one random draw of the error
            step = self._tuning.rounding.spread * (step + shift)
        self.steps, self.residuals = np.nan_to_num(problem.layout.norms(step, change), posinf=0.0)
        self._sizes = sizes
