"""More of Newton's steps, for the tighter solve that tells whose error a difference is."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from dolfinx_aa.collective import Collective
from dolfinx_aa.tools.database import scratch_database
from dolfinx_aa.tools.twin import Equations, copy_linear_solver

_LINEAR_RTOL = 1e-6  # at most


class NewtonSteps:
    """They have matrices and a linear solver of their own, so the script's stay as they are."""

    def __init__(self, ranks: Collective, equations: Equations, options: dict[str, Any]) -> None:
        self._ranks, self._equations, self._options = ranks, equations, options
        self._ksp = PETSc.KSP().create(ranks.comm)
        self._work: list[Any] = []

    def take(self) -> bool:
        """Move the unknowns by one full step, and return whether that worked."""
        return self._succeeds(self._step)

    def evaluate(self) -> None:
        """Call the script's residual at the unknowns' present values."""
        self._succeeds(self._equations.residual)

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        for item in (self._ksp, *self._work):
            item.destroy()

    def _step(self) -> None:
        equations, ksp = self._equations, self._ksp
        if not self._work:
            self._work = [*equations.own_matrices(), equations.residual().duplicate()]
            self._options, _ = copy_linear_solver(equations.ksp, ksp, ksp, self._options)
            ksp.setTolerances(rtol=min(ksp.rtol, _LINEAR_RTOL), atol=0.0)
            ksp.setInitialGuessNonzero(False)
        *matrices, step = self._work
        residual = equations.residual()
        equations.jacobian(*matrices)
        ksp.setOperators(*matrices)
        with scratch_database(self._options):
            ksp.solve(residual, step)
        if ksp.getConvergedReason() < 0:
            raise ArithmeticError("the linear solve failed")
        equations.subtract(step)

    def _succeeds(self, action: Callable[[], Any]) -> bool:
        try:
            self._ranks.call(action)
        except (Exception, SystemExit):  # a trial must never end the script
            return False
        return True
