"""A kept Jacobian as P, solved to a few digits by PETSc under ILU, multigrid or a field split."""

from abc import abstractmethod
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear import lumping
from dolfinx_aa.linear.base import Breakdown, Price, Traits, UnitCosts
from dolfinx_aa.linear.kept_ksp import KeptKsp
from dolfinx_aa.linear.ksp_costs import Quote, needs_coarse_levels
from dolfinx_aa.linear.own_pc import new_prefix
from dolfinx_aa.linear.petsc import is_symmetric, require_diagonal, set_field_splits
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

# Hypre's own defaults, with its advice of one aggressive level. PETSc's are up to eight times
# slower: they coarsen less, and smooth twice as often.
_BOOMERAMG: dict[str, Any] = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
_BOOMERAMG |= {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel"}
_BOOMERAMG |= {"no_CF": True, "agg_nl": 1}


class PetscKrylov(KeptKsp):
    """A KSP of our own. Each subclass names a preconditioner for it."""

    is_iterative = True
    _unsymmetric = "gmres"  # it takes a third fewer cycles of multigrid than BiCGStab
    _own: Any = None
    _limit: int
    _has_worked = False

    @abstractmethod
    def _expected(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Quote | None:
        """With its costs in matrix products; None if it does not suit."""

    @abstractmethod
    def _options(self, problem: Problem, matrix: Any) -> dict[str, Any]: ...

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        krylov = problem.tuning.krylov
        if traits.is_saddle_point or not traits.allows_rough_solves:
            return None
        if costs.unknowns < krylov.fewest_unknowns:
            return None
        if (quote := self._expected(problem, costs, traits)) is None:
            return None
        price = self._price(problem, costs, traits, quote.times(costs.product))
        if problem.callbacks.is_direct and not self._has_worked:
            return price._replace(digit=krylov.untried_penalty * price.digit)
        return price

    def limit_iterations(self, most: int) -> None:
        self._limit = most

    def set_up(self, jacobian: Linearisation) -> None:
        problem, matrix = jacobian.problem, jacobian.matrix()
        self.error = problem.tuning.krylov.tightest
        if matrix.getType() not in ("seqaij", "mpiaij"):
            raise Breakdown
        require_diagonal(matrix)
        if self._own is None:
            prefix = new_prefix()
            self._own = PETSc.KSP().create(problem.ranks.comm)
            self._own.setOptionsPrefix(prefix)
            self._lent = {prefix + k: v for k, v in self._options(problem, matrix).items()}
            with petsc_options_set(self._lent):
                self._own.setFromOptions()
            if self._own.getPC().getType() == "fieldsplit":
                set_field_splits(self._own.getPC(), matrix, problem.layout.splits())
        self._own.setOperators(matrix)
        self._own.setType("cg" if is_symmetric(problem, matrix) else self._unsymmetric)
        self._take_new_matrix()

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        self._own.setTolerances(max_it=self._limit)
        # Nested solvers read their options at their first set-up.
        with petsc_options_set({} if self._has_worked else self._lent):
            solution = super().solve(problem, rhs, rtol, transpose)
        self._has_worked = True
        return solution

    def destroy(self) -> None:
        super().destroy()
        if self._own is not None:
            self._own.destroy()

    def _ksp(self, problem: Problem) -> Any:
        return self._own

    def _solve_to(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool
    ) -> np.ndarray:
        self._own.setTolerances(rtol=max(rtol, self.error))
        return self._solved(problem, rhs, transpose, must_converge=True)


class IncompleteJacobian(PetscKrylov):
    """ILU(0) on each rank. It copes with coupled fields and with convection."""

    name = "incomplete jacobian"
    _unsymmetric = "bcgs"  # its many iterations would need a long basis

    def _expected(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Quote | None:
        if needs_coarse_levels(problem, costs, traits):
            return None
        return Quote(25, 6, max(costs.iterations_per_digit(traits.mass_share) / 4, 1.5))

    def _options(self, problem: Problem, matrix: Any) -> dict[str, Any]:
        return {"pc_type": "ilu" if problem.ranks.size == 1 else "bjacobi"}


class MultigridJacobian(PetscKrylov):
    """Algebraic multigrid, for one scalar or vector field with nodal values."""

    name = "multigrid jacobian"

    def _expected(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Quote | None:
        layout = problem.layout
        is_one = len(layout.functions) == 1 and layout.count == layout.functions[0].x.block_size
        if not (is_one and lumping.is_nodal(layout)):
            return None
        return Quote(250, 18, 1.5 if layout.count == 1 else 8)

    def _options(self, problem: Problem, matrix: Any) -> dict[str, Any]:
        return algebraic_multigrid(has_modes=bool(matrix.getNearNullSpace().handle))


class SplitJacobian(PetscKrylov):
    """Block Gauss-Seidel over several fields, with algebraic multigrid on each."""

    name = "split jacobian"

    def _expected(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Quote | None:
        layout = problem.layout
        is_several = layout.functions and layout.count > layout.functions[0].x.block_size
        return Quote(250, 25, 4) if is_several and lumping.is_nodal(layout) else None

    def _options(self, problem: Problem, matrix: Any) -> dict[str, Any]:
        each = algebraic_multigrid(has_modes=False) | {"ksp_type": "preonly"}
        options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "symmetric_multiplicative"}
        splits = range(len(problem.layout.splits()))
        return options | {f"fieldsplit_{i}_{k}": v for i in splits for k, v in each.items()}


def algebraic_multigrid(has_modes: bool) -> dict[str, Any]:
    """GAMG makes use of the rigid motions that a script has attached to its matrix."""
    if has_modes or not PETSc.Sys.hasExternalPackage("hypre"):
        return {"pc_type": "gamg"}
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMERAMG.items()}
