"""What the parts of a solve cost, from counted work, so that a run repeats exactly.

The unit is about a nanosecond on one core. Only ratios matter, and only to a factor of two or
three: they decide when to change the operator, never when to stop.
"""

import math
from typing import Any

from dolfinx_aa.problem.residuals import FormResidual
from dolfinx_aa.problem.system import System

_PYTHON_PER_ITERATION = 250e3
_FUSED_OPERATION = 0.05
_REFERENCE_SIZE = 7e4
_MOST_OWN_ENTRIES = 2e8  # well within 32-bit indices
_PLANNING = 300  # for each entry of the matrix
_FEWEST_FOR_OWN_FACTOR = 2000  # unknowns; below this any direct solver is quick


class Costs:
    """Costs on the average rank.

    Attributes:
        iteration: One sub-iteration without its operator.
        krylov_iteration: One product with the Jacobian, with the vector work around it.
        fused_product: The same with the fused matrix, from Python.
        assembly: One stock Jacobian.
    """

    def __init__(self, system: System) -> None:
        self._ranks, layout = system.ranks, system.layout
        self._is_real = layout.dtype.kind == "f"
        self._unknowns = max(layout.global_size, 1)
        cells, width, self._dimension = self._unknowns * 2.0, 3, 2  # a guess, if nothing is known
        if layout.functions:
            spaces = [u.function_space for u in layout.functions]
            topology = spaces[0].mesh.topology
            self._dimension = topology.dim
            cells = topology.index_map(topology.dim).size_global
            width = sum(V.dofmap.dof_layout.num_dofs * V.dofmap.bs for V in spaces)
        sharing = min(1.0, 0.1 + 1.2 * (self._unknowns / max(cells * width, 1)) ** 0.75)
        self._entries = cells * width**2 * sharing / self._ranks.size
        share = self._unknowns / self._ranks.size

        residual = 25 * cells * width**1.4 / self._ranks.size
        self.assembly = 35 * cells * width**2 / self._ranks.size + 200e3
        if isinstance(system.evaluator, FormResidual) and system.evaluator.name != "stock":
            fused = self.of_kernels(
                [k for each in system.evaluator.assemblers for k in each.kernels]
            )
            residual = fused + (residual if system.evaluator.name == "mixed" else 0)
            self.assembly += 0.3 * width**2 * fused  # a costly residual has a costly Jacobian
        self.iteration = residual + 10 * share + _PYTHON_PER_ITERATION
        self.fused_product = 0.3 * self._entries + share + 30e3
        self.krylov_iteration = 0.6 * self._entries + 2 * share + 3e3

    def iterations_per_digit(self, mass_share: float) -> float:
        """A Krylov method's, for a condition number of 2/mass_share, or h⁻² with no mass."""
        smallest = 10 * self._unknowns ** (-2 / self._dimension)
        return 1.15 * math.sqrt(2 / (max(mass_share, 0.0) + smallest))

    def of_kernels(self, kernels: list[Any]) -> float:
        """One call of each fused kernel."""
        return _FUSED_OPERATION * self._ranks.total(sum(k.work for k in kernels)) / self._ranks.size

    def of_fused_jacobian(self, kernels: list[Any]) -> float:
        """One fused assembly, with the passes over the matrix that follow it."""
        return 1.5 * self.of_kernels(kernels) + 6 * self.fused_product + 300e3

    @staticmethod
    def is_direct(ksp: Any) -> bool:
        """Whether it factors the matrix."""
        return ksp.getPC().getType() in ("lu", "cholesky")

    def own_factor_pays(self, ksp: Any) -> bool:
        """Whether one rank in single precision should beat the user's direct solver on all."""
        ranks, unknowns = (2, 2e5) if self._dimension == 3 else (4, 2e6)
        fits = self._ranks.size <= ranks and _FEWEST_FOR_OWN_FACTOR <= self._unknowns <= unknowns
        fits = fits and self._entries * self._ranks.size <= _MOST_OWN_ENTRIES
        return fits and self._is_real and self.is_direct(ksp)

    def of_own_factor(self, is_planned: bool) -> tuple[float, float]:
        """Factoring a new matrix, with the ordering if that is still to be found; one solve."""
        share = self._ranks.size / (3 if self._dimension == 3 else 7)
        set_up, solve = self._of_direct_solver()
        planning = 0.0 if is_planned else _PLANNING * self._entries * self._ranks.size
        return share * set_up + planning, share * solve

    def of_user_solver(self, ksp: Any) -> tuple[float, float]:
        """Its set-up for a new matrix, and one solve."""
        if self.is_direct(ksp):
            return self._of_direct_solver()
        return 60 * self.krylov_iteration, 60 * self.krylov_iteration

    def _of_direct_solver(self) -> tuple[float, float]:
        # Nested dissection: n^1.5 and n log n in 2D, n² and n^(4/3) in 3D.
        growth, entries = self._unknowns / _REFERENCE_SIZE, self._entries
        if self._dimension == 3:
            return entries * (300 + 3000 * growth**0.8), entries * (10 + 50 * growth**0.33) + 50e3
        return entries * (200 + 300 * growth**0.5), 25 * entries + 50e3
