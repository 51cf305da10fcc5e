"""The operators P of u ← u - P⁻¹F(u). Any P has the same fixed point."""

from abc import ABC, abstractmethod

import numpy as np

from dolfinx_aa.problem.system import Iterate, System


class Operator(ABC):
    """One P. Its methods are collective, and raise `Breakdown` on all ranks or none.

    Attributes:
        name: For the result record.
        is_diagonal: Whether applying it needs no communication and almost no time.
        amplification: The largest ‖Δx‖/‖Δ(P⁻¹F)‖ seen: how far a step can understate the error.
    """

    name: str
    is_diagonal = False

    def __init__(self, system: System) -> None:
        self.system = system
        self.amplification = 1.0

    @abstractmethod
    def prepare(self, point: Iterate) -> None:
        """Bring P up to date at this point."""

    @abstractmethod
    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        """-P⁻¹F as a new array.

        Args:
            residual: F.
            reduction: The factor still to be gained; an inexact solve need not beat it.
        """

    def destroy(self) -> None:  # noqa: B027
        """Free PETSc objects."""
