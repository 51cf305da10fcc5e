"""A kept Jacobian as P, under MUMPS: as symmetric if it is, and in single precision."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown, LinearSolver, Need, Price, Traits, UnitCosts, price_of
from dolfinx_aa.linear.own_pc import OwnPc
from dolfinx_aa.linear.petsc import is_symmetric
from dolfinx_aa.problem.callbacks import times
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
_HAS_SINGLE = PETSc.Sys.getVersion() >= (3, 25) and PETSc.ScalarType is np.float64
_SYMMETRIC, _SINGLE = 0.6, 0.65  # factors on the time
_SPARE_ROOM = 100  # per cent, for delayed pivots; pages that are not used cost nothing


def mumps_options(is_symmetric: bool, is_single: bool) -> dict[str, Any]:
    """Those of a PC. An older PETSc stays in double precision."""
    options = {"pc_type": "cholesky" if is_symmetric else "lu", "mat_mumps_icntl_14": _SPARE_ROOM}
    options |= {"pc_factor_mat_solver_type": "mumps"}
    return options | ({"pc_precision": "single"} if is_single and _HAS_SINGLE else {})


class MumpsJacobian(LinearSolver):
    """Stands in for the user's direct solver on any number of ranks. It keeps its analysis."""

    name = "distributed jacobian"

    def __init__(self) -> None:
        self._is_single = _HAS_SINGLE
        self._is_symmetric: bool | None = None
        self._pc: OwnPc | None = None

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        is_large = costs.has_large_factor(problem.tuning)
        if not (HAS_MUMPS and problem.callbacks.is_direct and is_large and traits.need is Need.ANY):
            return None
        if problem.layout.dtype != np.float64 or not self._has_advantage():
            return None
        share = (_SYMMETRIC if self._is_symmetric else 1) * (_SINGLE if self._is_single else 1)
        set_up = costs.assembly + min(share, _SINGLE) * costs.factorisation
        return price_of(problem, costs, set_up, costs.substitution)

    def set_up(self, jacobian: Linearisation) -> None:
        problem, matrix = jacobian.problem, jacobian.matrix()
        if matrix.getType() not in ("seqaij", "mpiaij", "nest"):
            raise Breakdown
        if (found := is_symmetric(problem, matrix)) != self._is_symmetric:
            self.release()
            self._is_symmetric = found
        while self._has_advantage():
            options = mumps_options(found, self._is_single)
            self._pc = self._pc or OwnPc(problem.ranks.comm, options)
            try:
                self._pc.set_up(matrix)
                self.error = _error(problem, matrix, self._pc)
            except Breakdown:
                self.error = np.inf
            if self.error <= problem.tuning.factor.error:
                return
            if not self.raise_precision():
                break
        self.release()
        raise Breakdown

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        if self._pc is None:
            raise Breakdown
        problem.tally.linear_iterations += 1
        # A residual may be too small for single precision.
        size = problem.ranks.norm(rhs) or 1.0
        return size * self._pc.apply(rhs / size, transpose)

    def raise_precision(self) -> bool:
        was_single, self._is_single = self._is_single, False
        self.release()
        return was_single

    def release(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        self._pc = None

    destroy = release

    def _has_advantage(self) -> bool:
        """Whether it may do other than the script's LU would."""
        return self._is_single or self._is_symmetric is not False


def _error(problem: Problem, matrix: Any, pc: OwnPc) -> float:
    """The rate of iterative refinement, in the worst field. A free constant does not disturb it."""
    residuals = [times(matrix, problem.constraints.fill(problem.random() + 0.5))]
    for _ in range(2):  # only the second step meets the hardest kind of error
        residuals.append(residuals[-1] - times(matrix, pc.apply(residuals[-1])))
    first, second, third = problem.layout.norms(*residuals)
    rounding = problem.tuning.rounding.idle_ulps * problem.layout.eps * first
    rates = np.where(third > rounding, third / second, second / (first + (first == 0)))
    return float(rates.max()) + problem.layout.eps
