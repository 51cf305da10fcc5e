"""A few digits of a solve with the fused matrix. PETSc cannot hold one in single precision."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import la

from dolfinx_aa.codegen.matrix import FusedMatrix
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.problem.constraints import Constraints
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Tally


class FusedKrylov:
    """CG or BiCGStab on D⁻¹J, with the Dirichlet rows taken out.

    Attributes:
        is_symmetric: Whether J is symmetric with a diagonal of one sign, so that CG applies.
        inverse_diagonal: D⁻¹, and zero in the Dirichlet rows.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._ranks = layout, layout.ranks
        self._ghosted: Any = None
        if self._ranks.size > 1:
            values = self._layout.functions[0].x
            self._ghosted = la.vector(values.index_map, values.block_size, np.float32)
        self.is_symmetric = False

    def set_matrix(self, matrix: FusedMatrix, constraints: Constraints, signs: np.ndarray) -> None:
        """Take a new J, its Dirichlet rows, and random signs that are zero in those."""
        self._matrix = matrix
        diagonal = self._summed(matrix.diagonal()).copy()
        constraints.fill(diagonal, np.inf)
        self.inverse_diagonal = 1 / diagonal
        if self._ranks.any(not np.isfinite(self.inverse_diagonal).all()):
            raise Breakdown
        constraints.fill(diagonal)
        largest = self._ranks.max(np.abs(diagonal).max(initial=0.0)) or 1.0
        weights = diagonal / np.float32(largest)
        mixed = self._ranks.sum(np.array([(weights > 0).any(), (weights < 0).any()], float))
        self._weights = np.abs(weights)
        self._unit = largest if mixed[0] else -largest  # the diagonal over the weights

        a = signs.astype(np.float32)
        b = np.roll(a, 1) * np.abs(a)
        Ja, Jb = self._weights * self._apply(a), self._weights * self._apply(b)
        one_way, other_way, size = self._dots((a, Jb), (b, Ja), (Ja, Ja))
        self.is_symmetric = not mixed.all() and abs(one_way - other_way) <= 1e-4 * math.sqrt(size)

    def solve(self, rhs: np.ndarray, tolerance: float, limit: int, tally: Tally) -> np.ndarray:
        """J⁻¹·rhs to a relative ``tolerance``, within ``limit`` products."""
        scaled = rhs * self.inverse_diagonal
        size = self._ranks.norm(scaled)
        if size == 0:
            return scaled
        residual, x = (scaled / size).astype(np.float32), np.zeros(len(rhs), np.float32)
        method = self._conjugate_gradients if self.is_symmetric else self._bicgstab
        for products, squared in enumerate(method(x, residual), 1):
            tally.linear_iterations += 1
            if squared <= tolerance**2:
                return np.multiply(x, size, dtype=rhs.dtype)
            if products >= limit or not squared < 1e10:
                break
        raise Breakdown

    def _conjugate_gradients(self, x: np.ndarray, r: np.ndarray) -> Iterator[float]:
        """In the inner product of D. Yields ‖r‖² after each product."""
        direction, (energy,) = r.copy(), self._dots((r, self._weights * r))
        native, sums = self._matrix.native, np.zeros(2)
        scales = self.inverse_diagonal, self._weights
        while True:
            image = self._product(direction)
            curvature = native("scaled_dot", len(x), direction, image, 1 / self._unit)
            length = _ratio(energy, self._ranks.total(curvature))
            native("step_along", len(x), *scales, x, r, direction, sums, image, length)
            previous, (energy, squared) = energy, self._ranks.sum(sums).tolist()
            yield squared
            native("turn", len(x), r, direction, _ratio(energy, previous))

    def _bicgstab(self, x: np.ndarray, r: np.ndarray) -> Iterator[float]:
        """Yields ‖r‖² after each product."""
        shadow, direction, overlap = r.copy(), r.copy(), 1.0
        while True:
            image = self._apply(direction)
            length = _ratio(overlap, self._dots((shadow, image))[0])
            x += length * direction
            r -= length * image
            yield self._dots((r, r))[0]
            smoothed = self._apply(r)
            damping = _ratio(*self._dots((smoothed, r), (smoothed, smoothed)))
            x += damping * r
            r -= damping * smoothed
            previous, (overlap, squared) = overlap, self._dots((shadow, r), (r, r))
            yield squared
            direction -= damping * image
            direction *= _ratio(overlap * length, previous * damping)
            direction += r

    def _dots(self, *pairs: tuple[np.ndarray, np.ndarray]) -> list[float]:
        return self._ranks.sum(np.array([a @ b for a, b in pairs], float)).tolist()

    def _apply(self, x: np.ndarray) -> np.ndarray:
        return self.inverse_diagonal * self._product(x)

    def _product(self, x: np.ndarray) -> np.ndarray:
        """J times x, with anything in the Dirichlet rows, until the next call."""
        if self._ghosted is not None:
            self._ghosted.array[: len(x)] = x
            self._layout.exchange(self._ghosted.scatter_forward)
            x = self._ghosted.array
        return self._summed(self._matrix.times(x))

    def _summed(self, local: np.ndarray) -> np.ndarray:
        if self._ghosted is None:
            return local
        self._ghosted.array[:] = local
        self._layout.exchange(self._ghosted.scatter_reverse, la.InsertMode.add)
        return self._ghosted.array[: self._layout.size]


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
