"""A diagonal P that is as large as the Jacobian's diagonal. It allocates no matrix."""

import numpy as np

from dolfinx_aa.linear import lumping
from dolfinx_aa.linear.base import InverseNorms, LinearSolver, Need, Price, Traits, UnitCosts
from dolfinx_aa.linear.mass import LumpedMass
from dolfinx_aa.linear.scale import field_responses, jacobian_traces, mass_factors
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem

_DAMPING = 0.6  # the eigenvalues of D⁻¹J reach 2 to 4.4 for common elements; this centres them
_NO_RESPONSE = 1e-250  # a median of zeros is not quite zero


class Diagonal(LinearSolver):
    """The Jacobian's diagonal D, or else a lumped mass scaled to its trace."""

    name = "diagonal"
    is_jacobian = False
    is_diagonal = True

    def __init__(self) -> None:
        self._mass = LumpedMass()

    def cost(self, problem: Problem, costs: UnitCosts, traits: Traits) -> Price | None:
        if traits.mass_share <= problem.tuning.selection.no_mass or traits.need is not Need.ANY:
            return None
        return Price(0.0, costs.iterations_per_digit(traits.mass_share) * costs.iteration)

    def survey(self, jacobian: Linearisation, traits: Traits) -> Traits:
        """Find D, and from it how stiff the step is."""
        problem, layout = jacobian.problem, jacobian.problem.layout
        if not lumping.is_nodal(layout):
            return traits
        point = problem.exact(jacobian.point)
        if (diagonal := jacobian.diagonal()) is None:
            self.name = LumpedMass.name
            diagonal, masses = self._probed(problem, point)
        else:
            self.name = Diagonal.name
            responses = field_responses(problem, point, np.ones(layout.size))
            masses = problem.ranks.sum(layout.local_sums(responses))
        problem.constraints.fill(diagonal, 1)
        has_zero = problem.ranks.any(not np.all(np.abs(diagonal) > 0))
        self._inverse = (_DAMPING / diagonal).astype(layout.dtype, copy=False)

        traces = problem.ranks.sum(layout.local_sums(problem.constraints.fill(diagonal)))
        shares = masses[traces != 0] / traces[traces != 0]
        shares = np.abs(shares) if np.iscomplexobj(shares) else shares
        share = 0.0 if has_zero else float(np.nan_to_num(shares.min(initial=2.0), posinf=0.0))
        if share > 0:
            softest = _DAMPING * min(share, problem.tuning.selection.mass_dominates)
            self.inverse_norms = InverseNorms(1 / softest)
        return traits._replace(mass_share=share, is_saddle_point=has_zero)

    def set_up(self, jacobian: Linearisation) -> None:
        """`survey` has done it."""

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        return self._inverse * rhs

    def estimate(self, rhs: np.ndarray) -> np.ndarray:
        return self._inverse * rhs

    def _probed(self, problem: Problem, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """A stand-in for D from F alone, and each field's zᵀJz for a constant z."""
        layout, lumps = problem.layout, self._mass.lumps(problem)
        sizes, phases = mass_factors(problem, point, lumps)
        mass = problem.constraints.fill(np.nan_to_num(sizes) * lumps.diagonal)
        totals = problem.ranks.sum(layout.local_sums(mass))
        if totals.min() < _NO_RESPONSE:  # a constraint, so no diagonal can serve
            return 0 * mass, phases * totals
        stretch = np.nan_to_num(jacobian_traces(problem, point) / totals)
        return mass * stretch[layout.labels], phases * totals
