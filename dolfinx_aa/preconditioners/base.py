"""What every preconditioner is, and the records that it is priced from."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dolfinx_aa.problem.problem import Iterate, Problem
from dolfinx_aa.result import Reason


class Breakdown(Exception):
    """A preconditioner cannot be built or applied. Raised on all ranks, and caught by the solve."""

    def __init__(self, reason: Reason = Reason.LINEAR_SOLVE_FAILED) -> None:
        super().__init__(reason.value)
        self.reason = reason


class UnitCosts(NamedTuple):
    """The size of a problem, and what its parts cost on the average rank, in about nanoseconds.

    Attributes:
        residual: One evaluation of F.
        overhead: The rest of a sub-iteration, without its preconditioner.
        assembly: One Jacobian, in the user's matrix.
        fused_assembly: One in our single-precision matrix.
        product: One product with PETSc's matrix, with the vector work around it.
        fused_product: The same with the fused matrix.
        factorisation: One by a direct solver of PETSc's.
        substitution: One solve with that factor.
    """

    unknowns: float
    entries: float
    dimension: int
    residual: float
    overhead: float
    assembly: float
    fused_assembly: float
    product: float
    fused_product: float
    factorisation: float
    substitution: float

    @property
    def iteration(self) -> float:
        """One sub-iteration without its preconditioner."""
        return self.residual + self.overhead

    def iterations_per_digit(self, mass_share: float) -> float:
        """A Krylov method's, for a condition number of 2/mass_share, or h⁻² with no mass."""
        smallest = 10 * self.unknowns ** (-2 / self.dimension)
        return math.log(10) / 2 * math.sqrt(2 / (max(mass_share, 0.0) + smallest))


class Traits(NamedTuple):
    """What is known of the Jacobian without assembling it.

    Attributes:
        mass_share: zᵀJz / zᵀDz for a constant z and the diagonal D, in the worst field. About 2
            if the time derivative dominates, Δt⁻¹h² for a stiff step, and 0 if a field has none.
        has_zero_diagonal: Whether this is a saddle-point problem.
        fields_are_comparable: Whether a rough solve in the Euclidean norm serves every field.
        needs_entries: Whether even the smallest entries of a step must be accurate.
        needs_users_bits: Whether a step must be the very one that the user's solver gives.
    """

    mass_share: float = 0.0
    has_zero_diagonal: bool = False
    fields_are_comparable: bool = True
    needs_entries: bool = False
    needs_users_bits: bool = False


class Price(NamedTuple):
    """What a preconditioner costs.

    Attributes:
        build: Building it.
        digit: Gaining a digit while it is fresh, with the iterations around it.
        linear_iteration: One of the linear iterations that it counts.
    """

    build: float
    digit: float
    linear_iteration: float = 0.0


class Preconditioner(ABC):
    """The P of u ← u - P⁻¹F(u). Any P has the same fixed point.

    Its methods are collective, and raise `Breakdown` on all ranks or none.

    Attributes:
        name: For the result record.
        is_jacobian: Whether its step is Newton's when it is fresh.
        is_diagonal: Whether applying it needs no communication and almost no time.
        is_iterative: Whether it is a Krylov method of its own, which stops at ``rtol``.
        is_entrywise: Whether it can be as accurate in small entries as the user's solver.
        error: How far its step can be from the user's solver's on the same Jacobian, relatively.
    """

    name: str
    is_jacobian = True
    is_diagonal = is_iterative = is_entrywise = False
    error = 0.0

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        """Its price, or None if it does not apply."""
        return None

    @abstractmethod
    def build(self, problem: Problem, point: Iterate) -> None:
        """Bring P up to date at this point."""

    @abstractmethod
    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        """-P⁻¹F as a new array. An iterative solve may stop at ``rtol``."""

    def limit_iterations(self, most: int) -> None:  # noqa: B027
        """If it iterates, let a solve break down after this many."""

    def leftover(self, problem: Problem, rtol: float) -> float:
        """The share of F that `apply` leaves unsolved for."""
        return max(rtol, self.error) if self.is_iterative else 0.0

    def estimate(self, problem: Problem, residual: np.ndarray) -> np.ndarray | None:
        """A far cheaper `apply` that is right up to a factor, if there is one."""
        return None

    def raise_precision(self) -> bool:
        """Its steps could not be refined. Whether the next build will be more accurate."""
        return False

    def release(self) -> None:  # noqa: B027
        """Another Jacobian takes over. Free what the next build would overwrite anyway."""

    def renew(self) -> None:  # noqa: B027
        """Ask again, at the next build, for compiled code that was refused."""

    def destroy(self) -> None:  # noqa: B027
        """Free PETSc objects."""
