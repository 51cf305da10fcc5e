"""Block Gauss-Seidel over the subspaces, starting from the constraint if there is one."""

from functools import partial

import numpy as np

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.blocks.base import Blocks
from dolfinx_aa.linear.blocks.multigrid import Multigrid
from dolfinx_aa.linear.blocks.schur import Schur, find_constraint
from dolfinx_aa.problem.problem import Problem


class BlockPreconditioner:
    """Works on vectors that hold one subspace after another. All is collective.

    Rows are scaled by the root of their diagonal, so that no field's units decide a tolerance.

    Attributes:
        scales: Those factors; zero in the Dirichlet rows.
        has_constraint: Whether a subspace is one.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._inverses: dict[int, Multigrid | Schur] = {}
        self._ends = np.cumsum([len(space.nodes.entries) for space in blocks.spaces])[:-1]
        self.has_constraint = False

    def set_up(self, problem: Problem) -> None:
        """Build all anew from the blocks."""
        self.destroy()
        blocks = self._blocks
        place = find_constraint(problem, blocks)
        self.has_constraint = place is not None
        for k in range(len(blocks.spaces)):
            if place is not None and k == place[0]:
                continue
            if not blocks.has(k, k):
                raise Breakdown
            self._inverses[k] = Multigrid(problem, blocks, k)
        if place is not None:
            constrained = self._inverses[place[1]]
            cycle = partial(constrained.apply, transpose=False)
            schur = Schur(problem, blocks, place, constrained.inverse_diagonal, cycle)
            self._inverses[place[0]] = schur
        self._scale()

    def update(self) -> None:
        """Keep what is dear to build, although the blocks have changed."""
        for inverse in self._inverses.values():
            inverse.update()
        self._scale()

    def times(self, x: np.ndarray, transpose: bool) -> np.ndarray:
        """The scaled Jacobian times x."""
        parts = dict(enumerate(np.split(x, self._ends)))
        rows = [self._row(i, parts, transpose) for i in parts]
        return self.scales * np.concatenate(rows)

    def apply(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """About the inverse of that."""
        given, found = np.split(rhs * self._inverse_scales, self._ends), dict[int, np.ndarray]()
        for k, inverse in reversed(self._inverses.items()):
            left = given[k] - self._row(k, found, transpose) if found else given[k]
            found[k] = inverse.apply(left, transpose)
        return np.concatenate([found[k] for k in sorted(found)])

    def destroy(self) -> None:
        """Free PETSc objects."""
        while self._inverses:
            self._inverses.popitem()[1].destroy()

    def _row(self, i: int, parts: dict[int, np.ndarray], transpose: bool) -> np.ndarray:
        blocks, total = self._blocks, np.zeros(len(self._blocks.free[i]))
        for j, part in parts.items():
            if blocks.has(j, i) if transpose else blocks.has(i, j):
                total += blocks.times(i, j, part, transpose)
        return total

    def _scale(self) -> None:
        inverses = [self._inverses[k].inverse_diagonal for k in sorted(self._inverses)]
        self.scales = scales = np.sqrt(np.abs(np.concatenate(inverses)))
        self._inverse_scales = np.divide(1, scales, np.zeros_like(scales), where=scales > 0)
