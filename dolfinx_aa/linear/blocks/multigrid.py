"""An approximate inverse of one subspace's own block: multigrid through degree one."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.blocks.base import Blocks, is_high
from dolfinx_aa.linear.cholmod import HAS_CHOLMOD, GatheredCholesky
from dolfinx_aa.linear.krylov import algebraic_multigrid
from dolfinx_aa.linear.mumps import HAS_MUMPS, mumps_options
from dolfinx_aa.linear.own_pc import OwnPc
from dolfinx_aa.linear.petsc import looks_symmetric
from dolfinx_aa.problem.callbacks import times
from dolfinx_aa.problem.problem import Problem

_ARNOLDI_STEPS, _MARGIN = 8, 1.1  # they find the largest eigenvalue to within this factor
_QUIET_ROWS = 0.3  # a quantile that lies beyond the vertices of a P2 mass, whose rows sum to zero
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.0, "pc_gamg_coarse_eq_limit": 1000}
_GAMG |= {"mg_coarse_sub_pc_factor_shift_type": "nonzero"}


class Multigrid:
    """Chebyshev smoothing with the block's action, after a solver at degree one.

    Construction sets it up, and is collective. It goes on to serve for later blocks.

    Attributes:
        inverse_diagonal: Zero in the Dirichlet entries.
    """

    def __init__(self, problem: Problem, blocks: Blocks, k: int) -> None:
        self._blocks, self._k, self._space = blocks, k, blocks.spaces[k]
        self._tuning, self._ranks = problem.tuning.multigrid, problem.ranks
        self._coarse: OwnPc | None = None
        self.update()
        share = self._mass_share()
        if not is_high(self._space):
            self._set_up_linear(problem, blocks.matrices[k, k], share)
            return
        self._largest = _MARGIN * self._largest_eigenvalue(problem)
        if share < self._tuning.mass_dominates:
            is_free = problem.constraints.free_mask(problem.layout.size)
            self._coarse_free = is_free[self._space.linear.nodes.entries]
            self._set_up_linear(problem, blocks.coarse[k], min(share, self._tuning.mass_matters))

    def update(self) -> None:
        """The blocks have changed."""
        diagonal, free = self._blocks.diagonal(self._k), self._blocks.free[self._k]
        self.inverse_diagonal = np.divide(1, diagonal, np.zeros(len(free)), where=free)
        if self._ranks.any(not np.isfinite(self.inverse_diagonal).all()):
            raise Breakdown

    def apply(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """One cycle, from zero."""
        if self._coarse is None:
            return self._smoothed(rhs, self._tuning.degree_alone, transpose)
        if not is_high(self._space):
            return self._coarse.apply(rhs, transpose)
        blocks, k, prolongation = self._blocks, self._k, self._blocks.prolongation(self._k)
        restricted = self._coarse_free * times(prolongation, rhs, transpose=True)
        x = blocks.free[k] * times(prolongation, self._coarse.apply(restricted, transpose))
        # Under GMRES, smoothing only afterwards gains as much for fewer products.
        left = rhs - blocks.roughly_times(k, x, transpose)
        x += self._smoothed(left, self._tuning.degree, transpose)
        return x

    def destroy(self) -> None:
        """Free PETSc objects."""
        if self._coarse is not None:
            self._coarse.destroy()

    def _smoothed(self, rhs: np.ndarray, degree: int, transpose: bool) -> np.ndarray:
        """Chebyshev's fourth kind, which needs no lower bound (Lottes, arXiv 2202.08830)."""
        step = 4 / (3 * self._largest) * self.inverse_diagonal * rhs
        x = step.copy()
        for n in range(1, degree):
            rhs = rhs - self._blocks.roughly_times(self._k, step, transpose)
            step *= (2 * n - 1) / (2 * n + 3)
            step += (8 * n + 4) / ((2 * n + 3) * self._largest) * self.inverse_diagonal * rhs
            x += step
        return x

    def _largest_eigenvalue(self, problem: Problem) -> float:
        """Of D⁻¹A, by Arnoldi's method on its symmetrically scaled form."""
        scales, ranks = np.sqrt(np.abs(self.inverse_diagonal)), self._ranks
        basis = np.zeros((_ARNOLDI_STEPS, len(scales)))
        hessenberg = np.zeros((_ARNOLDI_STEPS, _ARNOLDI_STEPS))
        vector = problem.random_signs()[self._space.nodes.entries]
        for n in range(_ARNOLDI_STEPS):
            norm = ranks.norm(vector)
            basis[n] = vector / (norm or 1.0)
            hessenberg[n, n - 1] = norm if n else 0.0
            vector = scales * self._blocks.roughly_times(self._k, scales * basis[n])
            hessenberg[: n + 1, n] = ranks.sum(basis[: n + 1] @ vector)
            vector -= hessenberg[: n + 1, n] @ basis[: n + 1]
        if not np.isfinite(hessenberg).all():
            raise Breakdown
        return float(np.abs(np.linalg.eigvals(hessenberg)).max()) or 1.0

    def _mass_share(self) -> float:
        """A constant's response over the diagonal, in rows away from any Dirichlet boundary."""
        free = self._blocks.free[self._k]
        shares = np.abs(self._blocks.times(self._k, self._k, 1.0 * free) * self.inverse_diagonal)
        count = free.sum()
        own = np.quantile(shares[free], _QUIET_ROWS) if count else 0.0
        total, rows = self._ranks.sum(np.array([count * own, count]))
        return total / (rows or 1.0)

    def _set_up_linear(self, problem: Problem, matrix: Any, share: float) -> None:
        space, tuning = self._space.linear, self._tuning
        dimension = space.mesh.topology.dim
        is_steady = share < problem.tuning.selection.no_mass
        is_small = matrix.getSize()[0] <= tuning.direct_coarse[dimension == 3]
        modes = None
        if share > tuning.mass_matters:
            options: dict[str, Any] = {"pc_type": "bjacobi"}
        elif is_steady and is_small and HAS_MUMPS:
            signs = problem.random_signs()[space.nodes.entries]
            is_symmetric = looks_symmetric(self._ranks, matrix, signs)
            if is_symmetric and HAS_CHOLMOD and self._set_up_cholesky(matrix):
                return
            options = mumps_options(is_symmetric, is_single=False)
        elif is_steady and space.block == space.mesh.geometry.dim > 1:
            options, modes = _GAMG, _rigid_modes(space.coordinates(), matrix.comm)
        else:
            options = algebraic_multigrid(has_modes=False)
        self._coarse = OwnPc(self._ranks.comm, options)
        if options["pc_type"] == "bjacobi":  # ILU is better and quicker on whole nodes
            self._coarse.set_up(matrix)
        else:
            self._coarse.set_up_on_copy(matrix, modes)

    def _set_up_cholesky(self, matrix: Any) -> bool:
        self._coarse = GatheredCholesky(self._ranks.comm)
        try:
            self._coarse.set_up_on_copy(matrix)
        except Breakdown:
            self._coarse.destroy()
            return False
        return True


def _rigid_modes(coordinates: np.ndarray, comm: Any) -> Any:
    sizes = coordinates.size, None
    points = PETSc.Vec().createWithArray(coordinates.ravel(), sizes, coordinates.shape[1], comm)
    try:
        return PETSc.NullSpace().createRigidBody(points)
    finally:
        points.destroy()
