"""Anderson acceleration one step at a time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_aa.checks import require_integer
from dolfinx_aa.collective import Collective
from dolfinx_aa.loops.guard import Guarded


class Anderson:
    """Accelerates a loop x ← g(x) that keeps its own test: write ``x = anderson.step(x, g(x))``.

    It has the safeguard of `fixed_point`. The iterate may be clipped to bounds between steps.

    Args:
        depth: Earlier steps that are mixed; 0 is the plain loop.
        comm: An mpi4py communicator, if each rank holds a part of x.
    """

    def __init__(self, depth: int = 5, comm: Any = None) -> None:
        require_integer("depth", depth, 0)
        self._ranks = Collective(comm)
        self._guarded = Guarded(self._ranks, depth)
        self.reset()

    def reset(self) -> None:
        """Forget earlier steps. Call it whenever g changes, as it does with a new load."""
        self._guarded.reset()
        self._kind: tuple[Any, ...] | None = None
        self._unit = 0.0

    def step(self, x: ArrayLike, image: ArrayLike) -> np.ndarray:
        """The next iterate, as a new array, from this one and g of it. Collective."""
        point, mapped = self._ranks.call(self._checked, x, image)
        largest = self._ranks.max(float(np.abs(mapped - point).max(initial=0.0)))
        if not np.isfinite(largest):
            raise ValueError("x or g(x) is NaN or infinite. Check g, and call reset().")
        self._unit = self._unit or largest  # keeps the squares of tiny and huge values in range
        following = self._guarded.advance(point.ravel(), mapped.ravel(), 1 / (self._unit or 1.0))
        return following.reshape(point.shape)

    def _checked(self, x: ArrayLike, image: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        point, mapped = np.asarray(x), np.asarray(image)
        if point.shape != mapped.shape:
            raise ValueError(f"g(x) has shape {mapped.shape}; it must keep x's, {point.shape}.")
        if np.shares_memory(point, mapped):
            raise ValueError("x and g(x) are the same memory. Copy x before g changes it.")
        dtype = np.result_type(point, mapped, 1.0)
        if self._kind not in (None, (point.shape, dtype)):
            raise ValueError("x has changed its shape or type. Call reset() first.")
        self._kind = point.shape, dtype
        return point.astype(dtype, copy=False), mapped.astype(dtype, copy=False)
