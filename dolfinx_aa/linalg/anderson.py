"""Anderson acceleration of x ← x + f(x)."""

import numpy as np

from dolfinx_aa.linalg.basis import Basis, Reduce, Rows, least_squares


class Anderson:
    """Sliding-window Anderson acceleration.

    With gₖ = xₖ + βfₖ, the next iterate is gₖ - ΔG·γ, where γ minimises ‖fₖ - ΔF·γ‖ over the
    differences of the last ``depth`` + 1 iterates. An iteration costs O(n·depth) and one
    reduction, or two when the basis needs reorthogonalising.

    Args:
        depth: Columns in the window; 0 is the plain iteration.
        reduce: Sums a small array over all ranks.
        alternation: Accelerate every this many iterations, and step plainly in between.
    """

    def __init__(self, depth: int, reduce: Reduce, alternation: int = 1) -> None:
        self.depth = depth
        self._alternation = alternation
        self._basis = Basis(depth + 1 + max(3, depth // 2), reduce)
        self._image_changes = Rows(depth)
        self.restart()

    def restart(self) -> None:
        """Empty the window."""
        self._basis.clear()
        self._iteration = 0
        self._step_changes: list[np.ndarray] = []  # newest first, as coordinates in the basis
        self._slots: list[int] = []  # the row of `_image_changes` that goes with each
        self._slots_written = 0
        self._previous: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def columns(self) -> int:
        """Columns now in the window."""
        return len(self._slots)

    def local_products(self, step: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """What `advance` needs summed over ranks, so that callers can share the reduction.

        Args:
            step: f(x).
            weights: Of the rows in the least-squares problem. They must last until a `restart`.
        """
        if self.depth == 0:
            return np.zeros(0)
        return self._basis.local_products(step if weights is None else step * weights)

    def advance(self, image: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the next iterate as a new array.

        Args:
            image: The plain update x + βf(x). It is kept, so do not change it afterwards.
            products: `local_products` of f(x), summed over ranks.
        """
        if self.depth == 0:
            return image
        step = self._basis.absorb(products)
        if self._previous is not None:
            self._remember(step, image, *self._previous)
        step, *self._step_changes = self._basis.shrink_to([step, *self._step_changes])
        self._previous = step, image
        self._iteration += 1
        if not self._slots or self._iteration % self._alternation:
            return image.copy()

        weights, used = least_squares(self._basis.table([*self._step_changes, step]))
        self._step_changes = [self._step_changes[column] for column in used]
        self._slots = [self._slots[column] for column in used]
        by_slot = np.zeros(self._slots_written, image.dtype)
        by_slot[self._slots] = weights
        correction = by_slot @ self._image_changes.data[: self._slots_written]
        return np.subtract(image, correction, out=correction)

    def _remember(
        self, step: np.ndarray, image: np.ndarray, old_step: np.ndarray, old_image: np.ndarray
    ) -> None:
        del self._slots[self.depth - 1 :], self._step_changes[self.depth - 1 :]
        slot = min(set(range(len(self._slots) + 1)).difference(self._slots))
        self._image_changes.reserve(slot + 1, image)
        np.subtract(image, old_image, out=self._image_changes.data[slot])
        self._slots_written = max(self._slots_written, slot + 1)
        change = step.copy()
        change[: len(old_step)] -= old_step
        self._slots.insert(0, slot)
        self._step_changes.insert(0, change)
