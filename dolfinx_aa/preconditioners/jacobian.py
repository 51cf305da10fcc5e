"""A frozen Jacobian as P: solved roughly by our own Krylov method, or by the user's solver."""

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.preconditioners import Operator
from dolfinx_aa.preconditioners.krylov import FusedKrylov
from dolfinx_aa.preconditioners.linear import LinearSolve, is_symmetric
from dolfinx_aa.preconditioners.own_matrix import OwnMatrix
from dolfinx_aa.problem.system import Iterate, System

_LOOSEST, _TIGHTEST = 0.1, 1e-5


class FrozenJacobian(Operator):
    """The user's Jacobian and linear solver. PETSc keeps the factor or preconditioner.

    Attributes:
        may_relax: Whether an iterative solve may stop before its own tolerance.
        forcing: The accuracy that is worth asking of one solve, given how stale P is.
        tolerance: What the last solve was asked for.
        products_per_iteration: Matrix products in one counted linear iteration.
    """

    name = "jacobian"
    products_per_iteration = 1

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.may_relax = False
        self.forcing = self.tolerance = 0.01
        self._solve: LinearSolve | None = None

    def prepare(self, point: Iterate) -> None:
        self.system.linearise(point)
        self.amplification = 1.0

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        host = self.system.host
        self._solve = self._solve or LinearSolve(self.system, host.vector)
        own_tolerance = host.ksp.getTolerances()[0]
        if self.may_relax:
            host.ksp.setTolerances(rtol=max(own_tolerance, self.choose_tolerance(reduction)))
        try:
            return -self._solve(host.ksp, residual, must_converge=False)
        finally:
            host.ksp.setTolerances(rtol=own_tolerance)

    def choose_tolerance(self, reduction: float) -> float:
        """Aim to finish in equal strides, none longer than P can deliver."""
        goal = min(max(0.4 * reduction, 1e-16), _LOOSEST)
        strides = max(np.ceil(np.log(goal) / np.log(self.forcing) - 0.25), 1)
        self.tolerance = min(float(goal ** (1 / strides)), _LOOSEST)
        return self.tolerance

    def learn(self, contraction: float) -> None:
        """Ask for more if the last solve limited the contraction, and less if P did."""
        if contraction < 2 * self.tolerance:
            self.forcing = max(min(self.forcing, 0.1 * self.tolerance), _TIGHTEST)
        else:
            self.forcing = min(0.5 * contraction, _LOOSEST)

    def destroy(self) -> None:
        if self._solve is not None:
            self._solve.destroy()


class InexactJacobian(FrozenJacobian):
    """A few digits by CG or BiCGStab with Jacobi, on the user's matrix: nothing is factored."""

    name = "inexact jacobian"

    def __init__(self, system: System, iteration_limit: int) -> None:
        super().__init__(system)
        self.ksp = PETSc.KSP().create(system.ranks.comm)
        self.ksp.getPC().setType("jacobi")
        self.ksp.setTolerances(max_it=iteration_limit)

    def prepare(self, point: Iterate) -> None:
        matrix = self.system.linearise(point)
        symmetric = is_symmetric(self.system, matrix)
        self.ksp.setOperators(matrix)
        self.ksp.setType("cg" if symmetric else "bcgs")
        self.products_per_iteration, self.amplification = 1 if symmetric else 2, 1.0

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        self._solve = self._solve or LinearSolve(self.system, self.system.host.vector)
        self.ksp.setTolerances(rtol=self.choose_tolerance(reduction))
        return -self._solve(self.ksp, residual, must_converge=True)

    def destroy(self) -> None:
        super().destroy()
        self.ksp.destroy()


class FusedJacobian(FrozenJacobian):
    """The same on the fused matrix."""

    name = InexactJacobian.name

    def __init__(self, system: System, own: OwnMatrix, iteration_limit: int) -> None:
        super().__init__(system)
        self._own, self._krylov = own, FusedKrylov(system, iteration_limit)

    def prepare(self, point: Iterate) -> None:
        self._krylov.set_matrix(self._own.assemble(point))
        self.amplification = 1.0

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        return self._krylov.solve(-residual, self.choose_tolerance(reduction))
