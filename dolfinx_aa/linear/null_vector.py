"""Takes the noise out of solves with a direct solver's factor of a singular Jacobian.

Where a pressure is not pinned, rounding error over a pivot that should be zero adds some multiple
of the null vector to each step. The residual does not see it, but no step ever becomes small.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_aa.problem.callbacks import times
from dolfinx_aa.problem.problem import Problem

_CANCELLATION = 10  # units of rounding, in J·x over the size of its terms
_PARALLEL = 1e-8  # the lowest modes of a matrix that is merely ill-conditioned lie far closer
_LARGEST_NOISE = 1e4  # over the size of u. Equations with no solution give some 1e10 and more


class NullVector:
    """That of the present factor. It is looked for once a factor is used a second time.

    A Jacobian that is found to be regular is not examined again.
    """

    def __init__(self) -> None:
        self._is_regular = False
        self._vector: np.ndarray | None = None
        self._solves = 0

    def renew(self, point: np.ndarray) -> None:
        """There is a new factor, of the Jacobian at this point."""
        self._point = point
        self._solves = 0

    def remove_from(
        self, problem: Problem, solution: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A solution without its part along the null vector, if rounding error explains that."""
        self._solves += 1
        if self._is_regular or (self._vector is None and self._solves == 1):
            return solution
        if self._vector is None or self._solves == 1:
            self._vector = _null_vector(problem, solve)
        if self._vector is None:
            self._is_regular = True
            return solution
        ranks = problem.ranks
        noise = ranks.dot(self._vector, solution)
        rest = solution - noise * self._vector
        is_noise = abs(noise) <= _LARGEST_NOISE * (ranks.norm(self._point) + ranks.norm(rest))
        return rest if is_noise else solution


def _null_vector(problem: Problem, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """By one step of inverse iteration: the x for which J·x is nothing beside its terms."""
    ranks, signs = problem.ranks, problem.random_signs()
    # The offset gives each a share of a constant, which random numbers may lack by chance.
    first, second = (problem.constraints.fill(problem.random(seed) + 0.5) for seed in (0, 1))
    x = solve(first)
    terms = ranks.norm(times(problem.callbacks.matrix, signs * x, False))
    if not ranks.norm(first) < _CANCELLATION * problem.layout.eps * terms < np.inf:
        return None
    x, other = x / ranks.norm(x), solve(second)
    is_alone = ranks.norm(other - ranks.dot(x, other) * x) < _PARALLEL * ranks.norm(other)
    return x if is_alone else None
