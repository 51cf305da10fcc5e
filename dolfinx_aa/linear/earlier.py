"""A first guess for a linear solve: the mix of earlier solutions that leaves the least residual."""

from collections.abc import Callable

import numpy as np

from dolfinx_aa.collective import Collective

Map = Callable[[np.ndarray], np.ndarray]
_NEW = 1e-4  # the share of an image that must be new, for single precision to resolve it


class EarlierSolutions:
    """They hold the slow modes that each restart of a Krylov method would have to find again.

    They are kept in single precision, mixed so that their images are orthonormal.
    """

    def __init__(self, most: int, size: int) -> None:
        self._solutions = np.zeros((most, size), np.float32)
        self._images = np.zeros((most, size), np.float32)
        self._added = 0
        self._without_image: list[int] = []

    def forget_images(self) -> None:
        """The matrix has changed."""
        most = len(self._solutions)
        self._without_image = [n % most for n in range(max(self._added - most, 0), self._added)]

    def guess(self, ranks: Collective, times: Map, rhs: np.ndarray) -> np.ndarray:
        """For a right-hand side of about unit size. Collective."""
        self._images[self._without_image] = 0.0
        while self._without_image:
            self._find_image(ranks, times, self._without_image.pop(0))
        solutions, images = self._solutions[: self._added], self._images[: self._added]
        return (_products(ranks, images, rhs.astype(np.float32)) @ solutions).astype(float)

    def add(self, solution: np.ndarray) -> None:
        """One for a right-hand side of about unit size. It takes the place of the oldest."""
        row = self._added % len(self._solutions)
        self._solutions[row] = solution
        self._without_image.append(row)
        self._added += 1

    def _find_image(self, ranks: Collective, times: Map, row: int) -> None:
        solutions, images = self._solutions[: self._added], self._images[: self._added]
        image = times(solutions[row].astype(float)).astype(np.float32)
        whole, known = ranks.norm(image), _products(ranks, images, image)
        image -= known @ images
        if not (new := ranks.norm(image)) > _NEW * whole:
            solutions[row] = 0.0
            return
        solutions[row] = (solutions[row] - known @ solutions) / new
        images[row] = image / new


def _products(ranks: Collective, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return ranks.sum((rows @ vector).astype(float)).astype(np.float32)
