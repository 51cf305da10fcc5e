"""Finds an error that small steps hide, in rows where P is far stiffer than the Jacobian."""

from typing import Any

import numpy as np

from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem

_SAMPLED_ROWS = 200  # of a field, which give a quantile to a factor of two


def hide_error(
    problem: Problem,
    point: Iterate,
    earlier: list[np.ndarray],
    allowed: np.ndarray,
    start: Iterate | None,
) -> bool:
    """Whether some rows show more error than is allowed. This does not rest on P.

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
    layout, residual, tuning = problem.layout, point.residual, problem.tuning.stiff_rows
    counts = np.sqrt(np.maximum(layout.field_sizes, 1))
    sizes = np.abs(residual)
    if start is not None:
        sizes[sizes <= layout.spread(_low_levels(problem, start) / tuning.far)] = 0
    is_large = sizes > layout.spread(layout.norms(residual)[0] / counts / tuning.margin)
    rows: Any = slice(None)
    for other in earlier:
        own, change = sizes[rows], np.abs(residual[rows] - other[rows])
        doubtful = change < own / tuning.margin
        doubtful |= (change > tuning.released * own) & is_large[rows]
        rows = np.flatnonzero(doubtful) if isinstance(rows, slice) else rows[doubtful]
    if not problem.ranks.any(sizes[rows].any()):
        return False

    rounding = problem.tuning.rounding.ulps * layout.eps * np.abs(point.x)
    shifts = problem.constraints.fill(layout.spread(allowed / counts) + rounding)
    stiffness, excess = np.zeros((2, layout.size))
    for seed in range(2):  # by chance, one probe may not move a row
        direction = problem.random(seed)
        direction = shifts * (direction + np.sign(direction) / 2)
        # Both lengths, as a row on the edge of contact is stiff in one of them.
        lengths = (tuning.margin, -tuning.margin)
        responses = np.abs([problem.response(point, direction, length) for length in lengths])
        stiffness = np.fmax(stiffness, np.fmin(*responses))
        excess[rows] = sizes[rows] / np.where(stiffness[rows] > 0, stiffness[rows], np.inf)
        if np.all(layout.norms(excess)[0] <= tuning.margin * counts):
            return False
    return True


def _low_levels(problem: Problem, point: Iterate) -> np.ndarray:
    """For each field, a size that most of this rank's rows exceed, however stiff some are."""
    layout = problem.layout
    sample = np.arange(0, layout.size, layout.size // (_SAMPLED_ROWS * layout.count) | 1)
    sample = sample[problem.constraints.free_mask(layout.size)[sample]]
    sizes, labels = np.abs(point.residual[sample]), layout.labels[sample]
    fields = (np.sort(sizes[labels == field]) for field in range(layout.count))
    quantile = problem.tuning.stiff_rows.quantile
    return np.array([own[int(quantile * own.size)] if own.size else 0.0 for own in fields])
