"""What every linear solver is, and the records that it is priced from."""

import math
from abc import ABC, abstractmethod
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dolfinx_aa.linalg.band import BandedLU
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason
from dolfinx_aa.tuning import Tuning


class Breakdown(Exception):
    """A linear solver cannot be set up or applied. Raised on all ranks, and caught by the solve."""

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

    def has_large_factor(self, tuning: Tuning) -> bool:
        """Whether a direct solver is so dear that a failed try of another costs little."""
        return self.factorisation >= tuning.factor.large * self.product

    def iterations_per_digit(self, mass_share: float) -> float:
        """A Krylov method's, for a condition number of 2/mass_share, or h⁻² with no mass."""
        smallest = 10 * self.unknowns ** (-2 / self.dimension)
        return math.log(10) / 2 * math.sqrt(2 / (max(mass_share, 0.0) + smallest))


class Need(IntEnum):
    """What a solve asks of its linear solver. Each includes those before it."""

    ANY = 0
    ENTRYWISE = 1  # even the smallest entries of a step are accurate
    USERS_SOLVER = 2
    USERS_BITS = 3  # set up anew for each Jacobian, so that the step is Newton's to the last bit


class Traits(NamedTuple):
    """What is known of the Jacobian without assembling it.

    Attributes:
        mass_share: zᵀJz / zᵀDz for a constant z and the diagonal D, in the worst field. About 2
            if the time derivative dominates, Δt⁻¹h² for a stiff step, and 0 if a field has none.
        is_saddle_point: Whether this is a saddle-point problem.
        fields_are_comparable: Whether a rough solve in the Euclidean norm serves every field.
        need: What this solve asks.
    """

    mass_share: float = 0.0
    is_saddle_point: bool = False
    fields_are_comparable: bool = True
    need: Need = Need.ANY

    @property
    def allows_rough_solves(self) -> bool:
        """Whether a few digits in the Euclidean norm are of any use."""
        return self.fields_are_comparable and self.need is Need.ANY


class Price(NamedTuple):
    """What a linear solver costs.

    Attributes:
        set_up: Setting it up, with the assembly.
        digit: Gaining a digit while it is fresh, with the iterations around it.
        linear_iteration: One of the linear iterations that it counts.
        lasting: The part of the set-up that goes on to serve later Jacobians.
    """

    set_up: float
    digit: float
    linear_iteration: float = 0.0
    lasting: float = 0.0


class InverseNorms(NamedTuple):
    """Lower bounds, from what the sub-iterations under one P have shown.

    Attributes:
        preconditioned: On ‖(P⁻¹J)⁻¹‖: how far a step can understate the error.
        jacobian: On ‖J⁻¹‖ for each field: how far a unit of ‖F‖ can move it.
    """

    preconditioned: float = 1.0
    jacobian: np.ndarray | float = 0.0


class LinearSolver(ABC):
    """The P of u ← u - P⁻¹F(u). Any P has the same fixed point.

    Its methods are collective, and raise `Breakdown` on all ranks or none. Callers go by the
    abilities below, never by its class.

    Attributes:
        name: For the result record.
        is_jacobian: Whether its step is Newton's when it is fresh.
        is_users: Whether it is the script's own solver, and so the last resort.
        is_own_factor: Whether it is a direct solver of ours, which serves only a few ranks.
        is_diagonal: Whether a solve needs no communication and almost no time.
        is_iterative: Whether it is a Krylov method of ours, which stops at ``rtol``.
        weighs_fields: Whether that tolerance then holds in each field, whatever its units.
        is_entrywise: Whether it can be as accurate in small entries as the user's solver.
        fills_matrix: Whether its last set-up assembled the user's matrix.
        error: How far its step can be from the user's solver's on the same Jacobian, relatively.
        inverse_norms: What is expected of it after a set-up.
        band: Its factor, if C code can set that up and solve with it.
    """

    name: str
    is_jacobian = True
    is_users = False
    is_own_factor = False
    is_diagonal = False
    is_iterative = False
    weighs_fields = False
    is_entrywise = False
    fills_matrix = True
    error = 0.0
    inverse_norms = InverseNorms()
    band: BandedLU | None = None

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        """Its price, or None if it does not apply."""
        return None

    @abstractmethod
    def set_up(self, jacobian: Linearisation) -> None:
        """Bring P up to date."""

    @abstractmethod
    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        """P⁻¹·rhs as a new array, or with a Jacobian P⁻ᵀ·rhs. A Krylov method stops at ``rtol``."""

    def step(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        """-P⁻¹F, with its time booked."""
        with problem.timing_operator():
            solution = self.solve(problem, residual, rtol)
        return np.negative(solution, out=solution)

    def product(self, jacobian: Linearisation, vector: np.ndarray) -> np.ndarray:
        """Any Jacobian times a vector in double precision, with no matrix if it has a way."""
        return jacobian.apply(vector)

    def survey(self, jacobian: Linearisation, traits: Traits) -> Traits:
        """Add what it can tell of the Jacobian at little cost, before any solver is chosen."""
        return traits

    def limit_iterations(self, most: int) -> None:  # noqa: B027
        """If it iterates, let a solve break down after this many."""

    def linear_residual(self, problem: Problem, rtol: float) -> float:
        """The share of the right-hand side that `solve` leaves unsolved for."""
        return max(rtol, self.error) if self.is_iterative else 0.0

    def estimate(self, rhs: np.ndarray) -> np.ndarray | None:
        """A far cheaper `solve` that is right up to a factor, if there is one."""
        return None

    def raise_precision(self) -> bool:
        """Its steps could not be refined. Whether the next set-up will be more accurate."""
        return False

    def release(self) -> None:  # noqa: B027
        """Another Jacobian takes over. Free what the next set-up would overwrite anyway."""

    def renew(self) -> None:  # noqa: B027
        """Ask again, at the next set-up, for compiled code that was refused."""

    def destroy(self) -> None:  # noqa: B027
        """Free PETSc objects."""


def price_of(problem: Problem, costs: UnitCosts, set_up: float, solve: float) -> Price:
    """That of a Jacobian whose every solve is exact, and costs this much."""
    return Price(set_up, (costs.iteration + solve) / problem.tuning.selection.fresh_digits, solve)
