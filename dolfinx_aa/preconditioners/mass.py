"""The operators that a user can pin: lumped mass, consistent mass, and a bilinear form."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.preconditioners import Operator, lumping
from dolfinx_aa.preconditioners.linear import FormMatrix, checksum, is_symmetric, use_pivoting_lu
from dolfinx_aa.preconditioners.scale import jacobian_traces, mass_factors
from dolfinx_aa.problem.system import Iterate, System
from dolfinx_aa.result import Breakdown, Reason

SOLVER_PREFIX = "implicit_"
_MASS_TOLERANCE = 1e-6
_NEGLIGIBLE_MASS = 1e-8  # of the Jacobian's trace: the noise of a finite difference


class ScaledMass(Operator):
    """A mass operator times the factor that the residual puts on it."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._checked = False

    def factors(self, point: Iterate, lumps: lumping.Lumping) -> tuple[np.ndarray, np.ndarray]:
        """The factor's size and phase in each row; 1 in Dirichlet rows."""
        system, layout = self.system, self.system.layout
        point = system.exact(point)
        sizes, phases = mass_factors(system, point, lumps)
        sizes = np.nan_to_num(sizes, nan=1.0)  # a field with no free entry
        if not self._checked:
            masses = system.ranks.sum(layout.local_sums(sizes * lumps.diagonal))
            if np.any(masses <= _NEGLIGIBLE_MASS * np.abs(jacobian_traces(system, point)) + 1e-280):
                raise Breakdown(Reason.NO_TIME_DERIVATIVE)
            self._checked = True
        sizes[system.constrained] = 1.0
        return sizes, phases[layout.labels]


class LumpedMass(ScaledMass):
    """The lumped mass matrix."""

    name = "lumped"
    is_diagonal = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._geometry: int | None = None
        self._minus_inverse = np.zeros(0)

    def prepare(self, point: Iterate) -> None:
        lumps = self.lumps()
        sizes, phases = self.factors(point, lumps)
        self._minus_inverse = (-1 / (phases * sizes * lumps.diagonal)).astype(point.x.dtype)

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        return self._minus_inverse * residual

    def lumps(self) -> lumping.Lumping:
        """The unweighted lumped mass on the present geometry."""
        layout = self.system.layout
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


class FormOperator(Operator):
    """The matrix of the user's form, as given. It is assembled again only if its data changes.

    The default solver is CG with Jacobi if the matrix is symmetric with a positive diagonal, and
    LU if it is not or if CG fails.
    """

    name = "form"

    def __init__(self, system: System, matrix: FormMatrix, options: dict[str, Any]) -> None:
        super().__init__(system)
        self.matrix, self._options = matrix, options
        self._solve = matrix.solver(system)
        self.ksp = PETSc.KSP().create(system.ranks.comm)
        self.ksp.setOptionsPrefix(system.host.prefix + SOLVER_PREFIX)
        self.ksp.setOperators(matrix.matrix)
        self._configured = False

    def prepare(self, point: Iterate) -> None:
        if self.matrix.update(self.system.constrained):
            self.finish_assembly()

    def finish_assembly(self) -> None:
        """Impose the Dirichlet rows on a new matrix, and choose its solver the first time."""
        self.matrix.constrain(self.system.constrained)
        if self._configured:
            return
        self._configured = True
        positive = not self.system.ranks.any(np.any(self.matrix.diagonal().real <= 0))
        if positive and is_symmetric(self.system, self.matrix.matrix):
            self.ksp.setType("cg")
            self.ksp.getPC().setType("jacobi")
            self.ksp.setTolerances(rtol=_MASS_TOLERANCE, max_it=2000)
        else:
            self._use_lu()
        # `petsc_options` leave the database as soon as a problem is built, long before this runs.
        with petsc_options_set(self._options):
            self.ksp.setFromOptions()
            self._set_up()

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        try:
            return -self._solve(self.ksp, residual, must_converge=True)
        except Breakdown:
            if self._options or self.ksp.getType() != "cg":
                raise
        self._use_lu()
        return -self._solve(self.ksp, residual, must_converge=True)

    def destroy(self) -> None:
        for item in (self.ksp, self._solve, self.matrix):
            item.destroy()

    def _use_lu(self) -> None:
        self.ksp.setType("preonly")
        use_pivoting_lu(self.ksp.getPC())

    def _set_up(self) -> None:
        """Nested solvers read their options only now."""
        pc, layout = self.ksp.getPC(), self.system.layout
        if pc.getType() == "fieldsplit":
            first = self.matrix.matrix.getOwnershipRange()[0]
            for index, rows in enumerate(layout.splits()):
                indices = PETSc.IS().createGeneral((first + rows).astype(PETSc.IntType), pc.comm)
                pc.setFieldSplitIS((str(index), indices))
                indices.destroy()
        try:
            self.ksp.setUp()
        except PETSc.Error as error:
            raise Breakdown(Reason.LINEAR_SOLVE_FAILED) from error


class ConsistentMass(ScaledMass):
    """The consistent mass matrix M, as S½·M·S½ with the factor S on either side."""

    name = "mass"

    def __init__(self, system: System, options: dict[str, Any]) -> None:
        super().__init__(system)
        self._unscaled = FormOperator(system, lumping.mass_matrix(system.layout), options)

    def prepare(self, point: Iterate) -> None:
        if self._unscaled.matrix.update(self.system.constrained):
            self._lumps = lumping.lump_matrix(self.system.layout, self._unscaled.matrix)
            self._unscaled.finish_assembly()
        sizes, phases = self.factors(point, self._lumps)
        self._before, self._after = sizes**-0.5, (sizes**-0.5 / phases).astype(point.x.dtype)

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        rhs, layout = self._before * residual, self.system.layout
        if layout.count == 1:
            return self._after * self._unscaled.step(rhs, reduction)
        # M does not couple fields, so each can be solved for at unit size and none is hidden.
        norms = layout.norms(rhs)[0]
        sizes = np.where(norms > 0, norms, 1.0)[layout.labels]
        return self._after * sizes * self._unscaled.step(rhs / sizes, reduction)

    def destroy(self) -> None:
        self._unscaled.destroy()
