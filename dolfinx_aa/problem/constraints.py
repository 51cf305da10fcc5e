"""The Dirichlet rows of a problem, and the iterates that meet them."""

from typing import NamedTuple

import numpy as np

from dolfinx_aa.collective import Collective

_ULPS = 4  # by which a value that has been added up from a step can miss


class Iterate(NamedTuple):
    """A point that meets the Dirichlet data, and its residual. No array is ever changed.

    Attributes:
        x: The point.
        residual: F(x).
        origin: If set, Newton's own iterate, which differs from x in missing the Dirichlet data.
            ``residual`` is then lifted, that is linearised about it, and proves nothing about x.
    """

    x: np.ndarray
    residual: np.ndarray
    origin: np.ndarray | None = None

    @property
    def newton_x(self) -> np.ndarray:
        """The iterate as Newton holds it."""
        return self.x if self.origin is None else self.origin

    @property
    def newton_residual(self) -> np.ndarray:
        """The residual as Newton sees it, with the miss in the Dirichlet rows."""
        return self.residual if self.origin is None else self.residual + (self.origin - self.x)


class Constraints(NamedTuple):
    """Entries of x that are prescribed. In their rows F is x - g, and J is the identity.

    Attributes:
        rows: The owned ones. The array stays the same object until they change.
        values: g, unless only a callback knows it.
    """

    rows: np.ndarray
    values: np.ndarray | None = None

    def fill(self, vector: np.ndarray, value: float = 0) -> np.ndarray:
        """Set a vector's constrained entries, and return it."""
        vector[self.rows] = value
        return vector

    def free_mask(self, size: int) -> np.ndarray:
        """True in the entries that are solved for."""
        return self.fill(np.ones(size, bool), False)

    def has_rows_of(self, other: "Constraints") -> bool:
        """Whether this rank's rows are the same."""
        return self.rows is other.rows or np.array_equal(self.rows, other.rows)

    def complete_step(self, step: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Make a step meet the data, whatever P has in these rows, and return it."""
        if self.rows.size:
            step[self.rows] = -residual[self.rows]
        return step

    def are_missed_by(self, x: np.ndarray) -> bool:
        """Whether x differs from known values, on this rank."""
        return self.rows.size > 0 and bool(np.count_nonzero(x[self.rows] != self.values))

    def impose(self, ranks: Collective, x: np.ndarray, residual: np.ndarray) -> Iterate:
        """Move any miss out of the residual and into the point."""
        values = self.values
        if values is None:  # they are then known only to rounding error
            values = x[self.rows] - residual[self.rows]
            misses = bool((np.abs(values - x[self.rows]) > _rounding(values)).any())
        else:
            misses = self.are_missed_by(x)
        if not ranks.any(misses):
            return Iterate(x, residual)
        imposed = x.copy()
        imposed[self.rows] = values
        return Iterate(imposed, self.fill(residual), x)

    def snap(self, ranks: Collective, x: np.ndarray, before: Iterate, rtol: float) -> np.ndarray:
        """x, put on the data where a step from ``before``, solved to ``rtol``, has just missed."""
        data = before.x[self.rows]
        slack = 0.0
        if before.origin is not None:
            slack = rtol * ranks.max(np.abs(data - before.origin[self.rows]).max(initial=0.0))
        if not self.rows.size or not np.count_nonzero(gaps := x[self.rows] - data):
            return x
        is_near = np.abs(gaps) <= slack + _rounding(data)
        snapped = x.copy()
        snapped[self.rows[is_near]] = data[is_near]
        return snapped


NO_CONSTRAINTS = Constraints(np.zeros(0, np.intp))


def _rounding(values: np.ndarray) -> np.ndarray:
    return _ULPS * np.finfo(values.dtype).eps * np.abs(values)
