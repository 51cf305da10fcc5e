"""A frozen Jacobian as P: solved roughly by our own Krylov method, or by the user's solver."""

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.fused import Unsupported
from dolfinx_aa.fused.matrix import FusedForm, FusedMatrix
from dolfinx_aa.operators import Operator
from dolfinx_aa.operators.krylov import FusedKrylov
from dolfinx_aa.operators.linear import LinearSolve, is_symmetric
from dolfinx_aa.result import Breakdown, Reason
from dolfinx_aa.system.system import Iterate, System

_LOOSEST, _TIGHTEST = 0.1, 1e-5


class FrozenJacobian(Operator):
    """The user's Jacobian and linear solver. PETSc keeps the factor or preconditioner.

    Attributes:
        may_relax: Whether an iterative solve may stop before its own tolerance.
        forcing: The accuracy that is worth asking of one solve, given how stale P is.
        tolerance: What the last solve was asked for.
    """

    name = "jacobian"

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
    """A few digits by CG or BiCGStab with Jacobi, on the user's matrix: nothing is factored.

    Attributes:
        products_per_iteration: Matrix products in one counted linear iteration.
    """

    name = "inexact jacobian"

    def __init__(self, system: System, iteration_limit: int) -> None:
        super().__init__(system)
        self.products_per_iteration = 1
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
    """The same on a matrix of our own, assembled by the fused kernel.

    Raises:
        Unsupported: The Jacobian cannot be fused.
    """

    name = InexactJacobian.name
    products_per_iteration = 1

    def __init__(self, system: System, iteration_limit: int) -> None:
        super().__init__(system)
        forms = system.host.forms
        blocks = forms.jacobian_diagonal if forms and system.evaluator.name != "stock" else None
        if not blocks or len(blocks) > 1:
            raise Unsupported("the Jacobian is blocked, or is not the stock one")
        self.form = FusedForm(system.ranks, blocks[0], "matrix")
        self._limit = iteration_limit
        self._krylov: FusedKrylov | None = None

    def prepare(self, point: Iterate) -> None:
        system = self.system
        if self._krylov is None:
            try:
                self._krylov = FusedKrylov(
                    system, FusedMatrix(system.ranks, self.form), self._limit
                )
            except Unsupported as refusal:
                raise Breakdown(Reason.LINEAR_SOLVE_FAILED) from refusal
        system.tally.jacobian_assemblies += 1
        system.layout.load(point.x if point.origin is None else point.origin)
        self._krylov.assemble()
        self.amplification = 1.0

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        assert self._krylov is not None
        return self._krylov.solve(-residual, self.choose_tolerance(reduction))
