"""The diagonal operators that the automatic choice starts with. Neither allocates a matrix."""

from typing import Any

import numpy as np

from dolfinx_aa.codegen.matrix import FusedForm
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.preconditioners import Operator, lumping
from dolfinx_aa.preconditioners.mass import LumpedMass
from dolfinx_aa.preconditioners.scale import field_responses, jacobian_traces, mass_factors
from dolfinx_aa.problem.system import Iterate, System

# The eigenvalues of D⁻¹J reach 2 to 4.4 for common elements; this centres them near 1.
_DAMPING = 0.6


class Explicit(Operator):
    """A diagonal P that is as large as the Jacobian's diagonal D.

    Attributes:
        mass_share: zᵀJz / zᵀDz for a constant z, in the worst field. About 2 if the time
            derivative dominates, Δt⁻¹h² for a stiff step, and 0 if a field has none.
        has_zero_diagonal: Whether this is a saddle-point problem.
    """

    is_diagonal = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.mass_share = 0.0
        self.has_zero_diagonal = False
        self._minus_inverse = np.zeros(0)

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        return self._minus_inverse * residual

    def adopt(self, diagonal: np.ndarray, masses: np.ndarray) -> None:
        """Take D, and each field's zᵀJz."""
        system, layout = self.system, self.system.layout
        diagonal[system.constrained] = 1
        self.has_zero_diagonal = system.ranks.any(not np.all(np.abs(diagonal) > 0))
        self._minus_inverse = (-_DAMPING / diagonal).astype(layout.dtype, copy=False)
        diagonal[system.constrained] = 0
        traces = system.ranks.sum(layout.local_sums(diagonal))
        shares = masses[traces != 0] / traces[traces != 0]
        shares = np.abs(shares) if np.iscomplexobj(shares) else shares
        share = float(np.nan_to_num(shares.min(initial=2.0), posinf=0.0))
        self.mass_share = 0.0 if self.has_zero_diagonal else share
        self.amplification = 1 / (_DAMPING * min(max(self.mass_share, 1e-6), 0.5))


class FusedDiagonal(Explicit):
    """D itself, from the fused Jacobian kernel: a weighted lumped mass, plus stiffness."""

    name = "diagonal"

    def __init__(self, system: System, blocks: list[Any]) -> None:
        super().__init__(system)
        self._blocks = [block and FusedForm(system.ranks, block, "diagonal") for block in blocks]

    def prepare(self, point: Iterate) -> None:
        system, layout = self.system, self.system.layout
        layout.load(point.x if point.origin is None else point.origin)
        diagonal = layout.assemble(self._add_block)
        responses = field_responses(system, system.exact(point), np.ones(layout.size))
        self.adopt(diagonal, system.ranks.sum(layout.local_sums(responses)))

    def _add_block(self, index: int, out: np.ndarray) -> None:
        if self._blocks[index] is not None:
            self._blocks[index].add_to(out)


class ProbedDiagonal(Explicit):
    """The lumped mass, scaled field by field to the trace of the Jacobian. It needs only F."""

    name = "lumped"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._mass = LumpedMass(system)

    def prepare(self, point: Iterate) -> None:
        system, layout = self.system, self.system.layout
        point, lumps = system.exact(point), self._mass.lumps()
        sizes, phases = mass_factors(system, point, lumps)
        mass = np.nan_to_num(sizes) * lumps.diagonal
        mass[system.constrained] = 0
        totals = system.ranks.sum(layout.local_sums(mass))
        stretch = np.nan_to_num(jacobian_traces(system, point) / totals)
        self.adopt(mass * stretch[layout.labels], phases * totals)


def explicit_operator(system: System) -> Explicit | None:
    """The best diagonal operator that this problem allows, if any."""
    forms = system.host.forms
    if not lumping.is_nodal(system.layout):
        return None
    if forms and forms.jacobian_diagonal and system.evaluator.name != "stock":
        try:
            return FusedDiagonal(system, forms.jacobian_diagonal)
        except Unsupported:
            pass
    return ProbedDiagonal(system)
