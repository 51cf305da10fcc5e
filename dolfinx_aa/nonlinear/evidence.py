"""Evidence for convergence that does not rest on the preconditioner."""

from typing import Any

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.problem.problem import Iterate, Problem


def is_confirmed(
    problem: Problem,
    point: Iterate,
    earlier: list[np.ndarray],
    allowed: np.ndarray,
    start: Iterate | None,
) -> bool:
    """Whether F itself bears out the small step. A P that is too stiff in some rows would not.

    Such rows hardly change from one iterate to the next, or have just dropped out of contact. For
    those that do either, a probe finds how much an allowed error would move them under today's
    Jacobian, and F must be below that.

    Args:
        problem: The problem.
        point: The iterate.
        earlier: The residuals of nearby iterates, newest first.
        allowed: The norm of the error that each field may have.
        start: Where the solve began, if ‖F‖ has since met its tolerance. A row that is far below
            what nearly all rows were there needs no more evidence.
    """
    layout, residual = problem.layout, point.residual
    counts = np.sqrt(np.maximum(layout.field_sizes, 1))
    sizes = np.abs(residual)
    if start is not None:
        sizes[sizes <= layout.spread(tuning.NEGLIGIBLE_ROW * _low_levels(problem, start))] = 0
    is_large = sizes > layout.spread(tuning.STUCK_ROW * layout.norms(residual)[0] / counts)
    rows: Any = slice(None)
    for other in earlier:
        own, change = sizes[rows], np.abs(residual[rows] - other[rows])
        doubtful = change < tuning.STUCK_ROW * own
        doubtful |= (change > tuning.LANDED_ROW * own) & is_large[rows]
        rows = np.flatnonzero(doubtful) if isinstance(rows, slice) else rows[doubtful]
    if not problem.ranks.any(sizes[rows].any()):
        return True

    shifts = layout.spread(allowed / counts) + tuning.ROUNDING_ULPS * layout.eps * np.abs(point.x)
    shifts[problem.constrained] = 0
    stiffness, excess = np.zeros((2, layout.size))
    for seed in range(2):  # by chance, one probe may not move a row
        direction = problem.random(seed)
        direction = shifts * (direction + np.sign(direction) / 2)
        # Both ways, as a row on the edge of contact is stiff in one of them.
        ways = (tuning.STUCK_MARGIN, -tuning.STUCK_MARGIN)
        responses = np.abs([problem.response(point, direction, way) for way in ways])
        stiffness = np.fmax(stiffness, np.fmin(*responses))
        excess[rows] = sizes[rows] / np.where(stiffness[rows] > 0, stiffness[rows], np.inf)
        if np.all(layout.norms(excess)[0] <= tuning.STUCK_MARGIN * counts):
            return True
    return False


def _low_levels(problem: Problem, point: Iterate) -> np.ndarray:
    """For each field, a size that most of this rank's rows exceed, however stiff some are."""
    layout = problem.layout
    is_free = np.ones(layout.size, bool)
    is_free[problem.constrained] = False
    sample = np.arange(0, layout.size, layout.size // (tuning.SAMPLED_ROWS * layout.count) | 1)
    sample = sample[is_free[sample]]
    sizes, labels = np.abs(point.residual[sample]), layout.labels[sample]
    fields = (np.sort(sizes[labels == field]) for field in range(layout.count))
    return np.array(
        [own[int(tuning.LOW_QUANTILE * own.size)] if own.size else 0.0 for own in fields]
    )
