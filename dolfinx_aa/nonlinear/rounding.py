"""How small a step can get before it is only rounding error.

That depends on the conditioning and on the other fields: a pressure that is exactly zero still
receives the rounding error of the velocity. So it is measured, by changing the last bits of x.
"""

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.preconditioners.base import Preconditioner
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Iterate, Problem


class Rounding:
    """The last measurement. It is kept between solves as a guide, but never for a verdict.

    Attributes:
        steps: The rounding error in each field of a step.
        residuals: That in each field of F.
    """

    def __init__(self, layout: Layout) -> None:
        self._eps = layout.eps
        self.steps, self.residuals, self._sizes = np.zeros((3, layout.count))

    def floors(self, sizes: np.ndarray) -> np.ndarray:
        """The smallest steps that mean anything in fields of these sizes."""
        return np.maximum(self.steps, tuning.ROUNDING_ULPS * self._eps * sizes)

    def is_outdated(self, sizes: np.ndarray) -> bool:
        """Whether some field has changed its order of magnitude since."""
        now, then = (np.maximum(s, self.steps / self._eps**0.5) for s in (sizes, self._sizes))
        return bool(np.any(np.maximum(now, then) > tuning.RESCALE_RATIO * np.minimum(now, then)))

    def measure(
        self,
        problem: Problem,
        preconditioner: Preconditioner,
        point: Iterate,
        sizes: np.ndarray,
        is_direct: bool,
    ) -> None:
        """Measure at an exact point, whose fields have these sizes, with a direct solve or not."""
        shift = tuning.ROUNDING_ULPS * self._eps * point.x * problem.random_signs()
        change = problem.response(point, shift, 1.0)
        with problem.timing_operator():
            step = preconditioner.apply(problem, change, tuning.LOOSEST_FORCING)
        if is_direct:  # it gives the shift back, and what is left is one random draw of the error
            step = tuning.ROUNDING_SPREAD * (step + shift)
        steps, residuals = np.nan_to_num(problem.layout.norms(step, change), posinf=0.0)
        self.steps, self.residuals, self._sizes = steps, residuals, sizes
