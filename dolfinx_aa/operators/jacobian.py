"""A frozen Jacobian as P: solved roughly by our own Krylov method, or by the user's solver."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.fused import Unsupported
from dolfinx_aa.fused.matrix import FusedForm, FusedMatrix
from dolfinx_aa.operators import Operator
from dolfinx_aa.operators.linear import LinearSolve, is_symmetric
from dolfinx_aa.system.residuals import FormResidual
from dolfinx_aa.system.system import Iterate, System

_LOOSEST, _TIGHTEST = 0.1, 1e-6


class FrozenJacobian(Operator):
    """The user's Jacobian and linear solver. PETSc keeps the factor or preconditioner.

    Attributes:
        is_ready: Whether it has been built and nothing has spoilt it since.
        may_relax: Whether an iterative solve may stop before its own tolerance.
        forcing: The accuracy that is worth asking of one solve, given how stale P is.
        tolerance: What the last solve was asked for.
    """

    name = "jacobian"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.is_ready = self.may_relax = False
        self.forcing = self.tolerance = 0.01
        self._solve: LinearSolve | None = None

    def prepare(self, point: Iterate) -> None:
        self.is_ready = False
        self.system.linearise(point)
        self.is_ready, self.amplification = True, 1.0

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
    """A few digits by CG or BiCGStab with Jacobi: nothing is factored.

    Attributes:
        fused: The fused Jacobian kernel, or None if the user's callback must assemble it.
    """

    name = "inexact jacobian"

    def __init__(self, system: System, iteration_limit: int) -> None:
        super().__init__(system)
        self.ksp = PETSc.KSP().create(system.ranks.comm)
        self.ksp.getPC().setType("jacobi")
        self.ksp.setTolerances(max_it=iteration_limit)
        self._own: FusedMatrix | None = None
        self.fused: FusedForm | None = None
        forms = system.host.forms
        blocks = forms.jacobian_diagonal if forms and system.evaluator.name != "stock" else None
        if blocks and len(blocks) == 1:
            try:
                self.fused = FusedForm(system.ranks, blocks[0], "matrix")
            except Unsupported:
                self.fused = None

    def prepare(self, point: Iterate) -> None:
        self.is_ready = False
        matrix = self._assemble(point)
        self.ksp.setOperators(matrix)
        self.ksp.setType("cg" if is_symmetric(self.system, matrix) else "bcgs")
        if self._solve is None:
            template = matrix.createVecRight()
            self._solve = LinearSolve(self.system, template)
            template.destroy()
        self.is_ready, self.amplification = True, 1.0

    def step(self, residual: np.ndarray, reduction: float) -> np.ndarray:
        assert self._solve is not None
        self.ksp.setTolerances(rtol=self.choose_tolerance(reduction))
        return -self._solve(self.ksp, residual, must_converge=True)

    def destroy(self) -> None:
        super().destroy()
        self.ksp.destroy()
        if self._own is not None:
            self._own.destroy()

    def _assemble(self, point: Iterate) -> Any:
        system = self.system
        if self.fused is not None and self._own is None:
            try:
                self._own = FusedMatrix(system.ranks, self.fused)
            except Unsupported:
                self.fused = None
        if self._own is None:
            return system.linearise(point)
        assert isinstance(system.evaluator, FormResidual)
        system.tally.jacobian_assemblies += 1
        system.layout.load(point.x if point.origin is None else point.origin)
        self._own.assemble(system.evaluator.constrained_local[0])
        return self._own.matrix
