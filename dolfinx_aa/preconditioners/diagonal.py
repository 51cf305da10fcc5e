"""A diagonal P that is as large as the Jacobian's diagonal. It allocates no matrix."""

from contextlib import suppress
from typing import Any

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.codegen.matrix import FusedForm
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.preconditioners import lumping
from dolfinx_aa.preconditioners.base import Preconditioner, Price, Traits, UnitCosts
from dolfinx_aa.preconditioners.mass import LumpedMass
from dolfinx_aa.preconditioners.scale import field_responses, jacobian_traces, mass_factors
from dolfinx_aa.problem.problem import Iterate, Problem


class Diagonal(Preconditioner):
    """The Jacobian's diagonal D from a fused kernel, or else a lumped mass scaled to its trace.

    Attributes:
        traits: What the last build showed of the Jacobian.
    """

    name = "diagonal"
    is_jacobian, is_diagonal = False, True
    traits = Traits()
    _blocks: list[Any] | None = None
    _mass: LumpedMass | None = None

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        if traits.mass_share <= tuning.NO_MASS or traits.needs_entries:
            return None
        return Price(0.0, costs.iterations_per_digit(traits.mass_share) * costs.iteration)

    def build(self, problem: Problem, point: Iterate) -> None:
        layout = problem.layout
        if self._blocks is None and self._mass is None:
            if not lumping.is_nodal(layout):
                return
            self._find_source(problem)
        diagonal, masses = (self._probed if self._mass else self._fused)(problem, point)
        diagonal[problem.constrained] = 1
        has_zero = problem.ranks.any(not np.all(np.abs(diagonal) > 0))
        self._minus_inverse = (-tuning.DIAGONAL_DAMPING / diagonal).astype(layout.dtype, copy=False)
        diagonal[problem.constrained] = 0
        traces = problem.ranks.sum(layout.local_sums(diagonal))
        shares = masses[traces != 0] / traces[traces != 0]
        shares = np.abs(shares) if np.iscomplexobj(shares) else shares
        share = float(np.nan_to_num(shares.min(initial=2.0), posinf=0.0))
        self.traits = Traits(0.0 if has_zero else share, has_zero)

    def apply(self, problem: Problem, residual: np.ndarray, rtol: float) -> np.ndarray:
        return self._minus_inverse * residual

    def estimate(self, problem: Problem, residual: np.ndarray) -> np.ndarray:
        return self._minus_inverse * residual

    def renew(self) -> None:
        self._mass = None

    def _find_source(self, problem: Problem) -> None:
        forms = problem.callbacks.forms
        if forms and forms.jacobian_diagonal and problem.layout.may_compile:
            with suppress(Unsupported):
                blocks = forms.jacobian_diagonal
                self._blocks = [b and FusedForm(problem.ranks, b, "diagonal") for b in blocks]
                self.name = Diagonal.name
                return
        self._mass, self.name = LumpedMass(), LumpedMass.name

    def _fused(self, problem: Problem, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """D, and each field's zᵀJz for a constant z."""
        layout, blocks = problem.layout, self._blocks
        assert blocks is not None
        layout.load(point.newton_x)
        diagonal = layout.assemble(lambda index, out: blocks[index] and blocks[index].add_to(out))
        responses = field_responses(problem, problem.exact(point), np.ones(layout.size))
        return diagonal, problem.ranks.sum(layout.local_sums(responses))

    def _probed(self, problem: Problem, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """The same from F alone."""
        assert self._mass is not None
        layout, point, lumps = problem.layout, problem.exact(point), self._mass.lumps(problem)
        sizes, phases = mass_factors(problem, point, lumps)
        mass = np.nan_to_num(sizes) * lumps.diagonal
        mass[problem.constrained] = 0
        totals = problem.ranks.sum(layout.local_sums(mass))
        stretch = np.nan_to_num(jacobian_traces(problem, point) / totals)
        return mass * stretch[layout.labels], phases * totals
