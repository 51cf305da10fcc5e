"""Anderson acceleration with its window in single precision, in two compiled passes."""

import math
from collections.abc import Callable

import numpy as np

DEEPEST = 20
"""A deeper window is asked for on a hard problem, where it needs all the digits."""

_CHUNK = 512  # as in compact.c


class CompactAnderson:
    """`Anderson` for float64 vectors, in under half the memory and always one reduction.

    Only differences are rounded, each to 7 digits of its own size, so the limit is not moved.

    Args:
        native: Calls the functions of compact.c by name.
        size: This rank's length of a vector.
        depth: Columns in the window, from 1 to `DEEPEST`.
        alternation: Accelerate every this many iterations, and step plainly in between.
    """

    def __init__(
        self, native: Callable[..., None], size: int, depth: int, alternation: int
    ) -> None:
        self._native, self._size, self._depth, self._alternation = native, size, depth, alternation
        length = -(-size // _CHUNK) * _CHUNK * depth
        self._step_changes, self._image_changes = np.empty((2, length), np.float32)
        self._gram, self._mix = np.zeros((depth, depth)), np.zeros(depth)
        self._slots = np.zeros(depth + 1, np.int32)
        self._scale = np.ones(1)
        self.restart()

    def restart(self) -> None:
        """Empty the window."""
        self._iteration = self._columns = 0
        self._step = self._image = self._weights = np.zeros(0)

    def local_products(self, step: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """As `Anderson.local_products`. ``step`` is kept, so do not change it afterwards."""
        if self._iteration:
            kept = self._slots[: min(self._columns, self._depth - 1)].tolist()
            self._columns = len(kept) + 1
            self._slots[: self._columns] = [min({*range(self._depth)} - {*kept}), *kept]
        self._weights = self._weights if weights is None else weights
        sums = np.zeros(2 * self._depth + 1)
        self._pass("products", self._columns, step, self._step, self._step_changes, sums)
        self._step = step
        return sums

    def advance(self, image: np.ndarray, products: np.ndarray) -> np.ndarray:
        """As `Anderson.advance`."""
        self._iteration += 1
        if self._iteration == 1:
            x = image.copy()
        else:
            newest, x = int(self._slots[0]), np.empty_like(image)
            self._native(
                "fit", self._depth, self._columns, self._slots, products, self._gram, self._mix
            )
            self._columns = self._slots.tolist().index(-1)
            mixed = 0 if self._iteration % self._alternation else self._columns
            history = self._image_changes
            self._pass("combine", mixed, image, self._image, history, newest, self._mix, x)
        self._image = image
        self._scale[0] = 1 / (math.sqrt(products[-1]) or 1.0)  # into single precision's range
        return x

    def _pass(self, name: str, columns: int, *arguments: int | np.ndarray) -> None:
        window = self._size, self._depth, columns, self._slots, self._scale
        self._native(name, *window, self._weights if self._weights.size else 0, *arguments)
