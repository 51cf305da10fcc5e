"""The operators that a user can pin: lumped mass, consistent mass, and a bilinear form."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear import lumping
from dolfinx_aa.linear.base import Breakdown, LinearSolver
from dolfinx_aa.linear.petsc import (
    FormMatrix,
    checksum,
    is_symmetric,
    raise_as_breakdown,
    set_field_splits,
    use_pivoting_lu,
)
from dolfinx_aa.linear.scale import jacobian_traces, mass_factors
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason

SOLVER_PREFIX = "implicit_"
_MASS_RTOL = 1e-6  # as published


class ScaledMass(LinearSolver):
    """A mass operator times the factor that the residual puts on it."""

    is_jacobian = False
    _checked = False

    def factors(
        self, problem: Problem, point: Iterate, lumps: lumping.Lumping
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factor's size and phase in each row; 1 in Dirichlet rows."""
        layout = problem.layout
        point = problem.exact(point)
        sizes, phases = mass_factors(problem, point, lumps)
        sizes = np.nan_to_num(sizes, nan=1.0)  # a field with no free entry
        if not self._checked:
            masses = problem.ranks.sum(layout.local_sums(sizes * lumps.diagonal))
            traces = np.abs(jacobian_traces(problem, point))
            if np.any(masses <= problem.tuning.pinned.negligible_mass * traces + 1e-280):
                raise Breakdown(Reason.NO_TIME_DERIVATIVE)
            self._checked = True
        problem.constraints.fill(sizes, 1)
        return sizes, phases[layout.labels]


class LumpedMass(ScaledMass):
    """The lumped mass matrix."""

    name = "lumped"
    is_diagonal = True
    _geometry: int | None = None

    def set_up(self, jacobian: Linearisation) -> None:
        problem, point = jacobian
        lumps = self.lumps(problem)
        sizes, phases = self.factors(problem, point, lumps)
        self._inverse = (1 / (phases * sizes * lumps.diagonal)).astype(point.x.dtype)

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        return self._inverse * rhs

    def lumps(self, problem: Problem) -> lumping.Lumping:
        """The unweighted lumped mass on the present geometry."""
        layout = problem.layout
        geometry = checksum([u.function_space.mesh.geometry.x for u in layout.functions])
        if layout.ranks.any(geometry != self._geometry):
            if lumping.is_nodal(layout):
                self._lumps = lumping.lump_nodal(layout)
            else:
                mass = lumping.mass_matrix(layout)
                mass.update()
                self._lumps = lumping.lump_matrix(layout, mass)
                mass.destroy()
            self._geometry = geometry
        return self._lumps


class FormOperator(LinearSolver):
    """The matrix of the user's form, as given. It is assembled again only if its data changes.

    The default solver is CG with Jacobi if the matrix is symmetric with a positive diagonal, and
    LU if it is not or if CG fails.
    """

    name = "form"
    is_jacobian = False

    def __init__(self, problem: Problem, matrix: FormMatrix, options: dict[str, Any]) -> None:
        self.matrix, self._options = matrix, options
        self._solve = matrix.solver()
        self.ksp = PETSc.KSP().create(problem.ranks.comm)
        self.ksp.setOptionsPrefix(problem.callbacks.prefix + SOLVER_PREFIX)
        self.ksp.setOperators(matrix.matrix)
        self._configured = False

    def set_up(self, jacobian: Linearisation) -> None:
        problem = jacobian.problem
        if self.matrix.update(problem.constraints.rows):
            self.finish_assembly(problem)

    def finish_assembly(self, problem: Problem) -> None:
        """Impose the Dirichlet rows on a new matrix, and choose its solver the first time."""
        self.matrix.constrain(problem.constraints.rows)
        if self._configured:
            return
        self._configured = True
        positive = not problem.ranks.any(np.any(self.matrix.diagonal().real <= 0))
        if positive and is_symmetric(problem, self.matrix.matrix):
            self.ksp.setType("cg")
            self.ksp.getPC().setType("jacobi")
            self.ksp.setTolerances(rtol=_MASS_RTOL, max_it=2000)
        else:
            self._use_lu()
        # `petsc_options` leave the database as soon as a problem is built, long before this runs.
        with petsc_options_set(self._options):
            self.ksp.setFromOptions()
            self._set_up_ksp(problem)

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        try:
            return self._solve(problem, self.ksp, rhs, must_converge=True)
        except Breakdown:
            if self._options or self.ksp.getType() != "cg":
                raise
        self._use_lu()
        return self._solve(problem, self.ksp, rhs, must_converge=True)

    def destroy(self) -> None:
        for item in (self.ksp, self._solve, self.matrix):
            item.destroy()

    def _use_lu(self) -> None:
        self.ksp.setType("preonly")
        use_pivoting_lu(self.ksp.getPC())

    def _set_up_ksp(self, problem: Problem) -> None:
        """Nested solvers read their options only now."""
        pc, layout = self.ksp.getPC(), problem.layout
        if pc.getType() == "fieldsplit":
            set_field_splits(pc, self.matrix.matrix, layout.splits())
        try:
            self.ksp.setUp()
        except PETSc.Error as error:
            raise_as_breakdown(error)


class ConsistentMass(ScaledMass):
    """The consistent mass matrix M, as S½·M·S½ with the factor S on either side."""

    name = "mass"

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        self._unscaled = FormOperator(problem, lumping.mass_matrix(problem.layout), options)

    def set_up(self, jacobian: Linearisation) -> None:
        problem, point = jacobian
        if self._unscaled.matrix.update(problem.constraints.rows):
            self._lumps = lumping.lump_matrix(problem.layout, self._unscaled.matrix)
            self._unscaled.finish_assembly(problem)
        sizes, phases = self.factors(problem, point, self._lumps)
        self._before, self._after = sizes**-0.5, (sizes**-0.5 / phases).astype(point.x.dtype)

    def solve(
        self, problem: Problem, rhs: np.ndarray, rtol: float, transpose: bool = False
    ) -> np.ndarray:
        rhs, layout = self._before * rhs, problem.layout
        if layout.count == 1:
            return self._after * self._unscaled.solve(problem, rhs, rtol)
        # M does not couple fields, so each can be solved for at unit size and none is hidden.
        norms = layout.norms(rhs)[0]
        sizes = np.where(norms > 0, norms, 1.0)[layout.labels]
        return self._after * sizes * self._unscaled.solve(problem, rhs / sizes, rtol)

    def destroy(self) -> None:
        self._unscaled.destroy()
