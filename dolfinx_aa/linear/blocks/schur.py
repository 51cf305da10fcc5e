"""An approximate inverse of a constraint's Schur complement, S = C - B·A⁻¹·G.

With A's diagonal D in its place, S becomes a sparse matrix like a Laplacian. That is right for a
short time step. For a viscous or steady problem S is like a mass matrix, scaled to the diagonal of
the sparse one. As Cahouet and Chabard did, we add the two inverses; the weights are measured.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.blocks.base import Blocks
from dolfinx_aa.linear.blocks.subspaces import Subspace
from dolfinx_aa.linear.krylov import algebraic_multigrid
from dolfinx_aa.linear.own_pc import OwnPc
from dolfinx_aa.problem.callbacks import diagonal_of, times
from dolfinx_aa.problem.problem import Problem

_SHIFT = 1e-7  # of the diagonal, since enclosed flow leaves a constant free
_ROW_SUM, _THINNEST = 0.01, 100  # a stabilisation has about no row sums, and this share at least
_BOOST = 2.0  # a fit in S's inner product favours its largest modes; this saves a fifth


def may_constrain(scalar: Subspace, vector: Subspace) -> bool:
    """Whether the elements could be those of a pressure and a velocity."""
    is_vector = vector.block > 1 and not vector.element.discontinuous
    is_stable = scalar.element.degree < vector.element.degree or vector.element.degree == 1
    return scalar.block == 1 and is_vector and is_stable


def find_constraint(problem: Problem, blocks: Blocks) -> tuple[int, int] | None:
    """A scalar subspace and the vector one that it constrains; of several, the most decisive."""
    weights = {}
    for p, scalar in enumerate(blocks.spaces):
        for u, vector in enumerate(blocks.spaces):
            if may_constrain(scalar, vector) and blocks.has(p, u) and blocks.has(u, p):
                coupling = blocks.matrices[p, u].norm() * blocks.matrices[u, p].norm()
                own = problem.ranks.norm(blocks.diagonal(p)) * problem.ranks.norm(
                    blocks.diagonal(u)
                )
                weights[p, u] = own / coupling if coupling else np.inf
    return min(weights, key=weights.__getitem__, default=None)


class Schur:
    """That of subspace p, which constrains u. Construction sets it up, and is collective.

    Attributes:
        inverse_diagonal: That of the sparse matrix, and zero in the Dirichlet entries.
    """

    def __init__(
        self,
        problem: Problem,
        blocks: Blocks,
        place: tuple[int, int],
        inverse_diagonal: np.ndarray,
        cycle: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        p, u = place
        self._ranks, self._free = problem.ranks, blocks.free[p]
        self._pc = OwnPc(problem.ranks.comm, algebraic_multigrid(has_modes=False))
        self._mass = OwnPc(problem.ranks.comm, {"pc_type": "bjacobi"})
        self._mass.set_up(blocks.unit_mass(p))
        sparse = _sparse(blocks, p, u, inverse_diagonal)
        try:
            self._set_up(sparse)
        finally:
            sparse.destroy()

        def schur(x: np.ndarray) -> np.ndarray:
            image = -blocks.times(p, u, cycle(blocks.times(u, p, x)))
            return image + blocks.times(p, p, x) if blocks.has(p, p) else image

        rough = problem.random_signs()[blocks.spaces[p].nodes.entries]
        self._weights = _BOOST * self._fit([rough, self._smoothest(blocks.spaces[p])], schur)
        if not self._weights[0]:
            self._pc.destroy()

    def update(self) -> None:
        """The blocks have changed."""

    def apply(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """About S⁻¹·rhs."""
        x = self._weights[1] * self._by_mass(rhs)
        if self._weights[0]:
            x += self._weights[0] * self._free * self._pc.apply(rhs, transpose)
        return x

    def destroy(self) -> None:
        """Free PETSc objects."""
        self._pc.destroy()
        self._mass.destroy()

    def _by_mass(self, rhs: np.ndarray) -> np.ndarray:
        return self._signed_roots * self._mass.apply(self._roots * rhs)

    def _set_up(self, sparse: Any) -> None:
        diagonal = diagonal_of(sparse)
        is_used = self._free & (diagonal != 0)
        total, count = self._ranks.sum(np.array([diagonal[is_used].sum(), is_used.sum()]))
        if not (np.isfinite(total) and total):
            raise Breakdown
        diagonal = np.where(is_used, diagonal * (1 + _SHIFT), total / count)
        self.inverse_diagonal = self._free / diagonal
        self._roots = np.sqrt(np.abs(self.inverse_diagonal))
        self._signed_roots = np.copysign(self._roots, total)
        vector = sparse.createVecLeft()
        vector.array = diagonal
        sparse.setOption(sparse.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        sparse.setDiagonal(vector)
        vector.destroy()
        self._pc.set_up_on_copy(sparse)

    def _smoothest(self, space: Subspace) -> np.ndarray:
        """Half a wave along the longest axis."""
        points, ranks = space.coordinates().T, self._ranks
        lows = np.array([-ranks.max(-axis.min(initial=np.inf)) for axis in points])
        lengths = np.array([ranks.max(axis.max(initial=-np.inf)) for axis in points]) - lows
        longest = lengths.argmax()
        wave = np.cos(np.pi * (points[longest] - lows[longest]) / (lengths[longest] or 1.0))
        return self._free * wave

    def _fit(
        self, probes: list[np.ndarray], schur: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The two weights that come nearest to giving each probe back."""
        products = np.zeros((3, 3))
        for probe in probes:
            image = self._free * schur(probe)
            vectors = np.array([self._pc.apply(image), self._by_mass(image), probe])
            # In the inner product of S, which is blind to a free constant.
            images = np.array([self._free * schur(vector) for vector in vectors[:2]] + [image])
            own = self._ranks.sum((vectors @ images.T).ravel()).reshape(3, 3)
            products += (own + own.T) / (own[2, 2] or 1.0)
        if not np.isfinite(products).all():
            raise Breakdown
        weights = np.linalg.lstsq(products[:2, :2], products[:2, 2], rcond=None)[0]
        if weights.min() < 0:
            best = weights.argmax()
            weights = np.eye(2)[best] * products[best, 2] / products[best, best]
        return weights


def _sparse(blocks: Blocks, p: int, u: int, inverse_diagonal: np.ndarray) -> Any:
    """C - B·D⁻¹·G, as a new matrix."""
    gradient = blocks.matrices[u, p].copy()
    scales = gradient.createVecLeft()
    scales.array = -inverse_diagonal
    gradient.diagonalScale(scales)
    sparse = blocks.matrices[p, u].matMult(gradient)
    scales.destroy()
    gradient.destroy()
    if not blocks.has(p, p):
        return sparse
    sparse.axpy(1.0, own := blocks.matrices[p, p])
    if (thin := _thinned(sparse, own)) is None:
        return sparse
    sparse.destroy()
    return thin


def _thinned(sparse: Any, own: Any) -> Any:
    """A stabilisation C with the whole matrix's diagonal and row sums; None if C is not one.

    It has a quarter of the entries. The row sums carry the outflow's boundary condition.
    """
    whole, diagonal = diagonal_of(sparse), diagonal_of(own)
    ones, sums = np.ones(len(whole)), own.comm.tompi4py().allreduce
    ratios = np.divide(whole, diagonal, np.ones_like(whole), where=whole != 0)
    is_laplacian = np.abs(times(own, ones)) < _ROW_SUM * np.abs(diagonal)
    if sums(not (0 < ratios.min(initial=1) <= ratios.max(initial=1) < _THINNEST)):
        return None
    if 2 * sums(is_laplacian.sum()) < sums(len(whole)):
        return None
    thin, vector = own.copy(), own.createVecLeft()
    vector.array = np.sqrt(ratios)
    thin.diagonalScale(vector, vector)
    vector.array = times(sparse, ones) - times(thin, ones)
    thin.setDiagonal(vector, addv=True)
    vector.destroy()
    return thin
