"""PETSc's flexible GMRES, on an operator and a preconditioner that are functions of arrays."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.linear.earlier import EarlierSolutions, Map
from dolfinx_aa.linear.petsc import KspSolve
from dolfinx_aa.problem.problem import Problem

_RESTART, _LOOSEST = 60, 0.5


class _Shell:
    """A matrix or a PC. An exception would leave PETSc's vectors locked, so it is held back."""

    function: Map | None = None
    error: BaseException | None = None

    def apply(self, _: Any, x: Any, y: Any) -> None:
        assert self.function is not None
        try:
            y.array_w[:] = self.function(x.array_r)
        except BaseException as error:
            self.error = error
            y.set(np.nan)

    mult = apply


class Fgmres:
    """For vectors with so many entries on this rank. All is collective.

    Attributes:
        ksp: Tells of the last solve.
        earlier: Gives each solve its first guess, from so many ``remembered`` solutions.
    """

    def __init__(self, comm: Any, size: int, remembered: int) -> None:
        self.earlier = EarlierSolutions(remembered, size)
        self._shells = operator, preconditioner = _Shell(), _Shell()
        matrix = PETSc.Mat().createPython([(size, None)] * 2, operator, comm=comm)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(matrix)
        self.ksp.setType("fgmres")
        self.ksp.setGMRESRestart(_RESTART)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(preconditioner)
        template = matrix.createVecRight()
        self._solve = KspSolve(template)
        template.destroy()
        matrix.destroy()

    def solve(
        self, problem: Problem, times: Map, inverse: Map, rhs: np.ndarray, rtol: float, limit: int
    ) -> np.ndarray:
        """Gain ``rtol`` in at most ``limit`` iterations, or raise `Breakdown`."""
        ranks = problem.ranks
        # The functions may work in single precision, whose range a residual can leave.
        size = ranks.norm(rhs) or 1.0
        left = rhs / size
        x = self.earlier.guess(ranks, times, left)
        if ranks.any(x.any()):
            left -= times(x)
        rest = ranks.norm(left) or 1.0
        self._shells[0].function, self._shells[1].function = times, inverse
        # At least one iteration, so that a guess alone never passes for a solve.
        self.ksp.setTolerances(rtol=min(rtol / rest, _LOOSEST), max_it=limit)
        try:
            news = self._solve(problem, self.ksp, left / rest, must_converge=True)
            self.earlier.add(news)
            return size * (x + rest * news)
        except Breakdown as breakdown:
            raise self._shells[0].error or self._shells[1].error or breakdown from None
        finally:
            for shell in self._shells:
                shell.function = shell.error = None

    def destroy(self) -> None:
        """Free PETSc objects."""
        self._solve.destroy()
        self.ksp.destroy()
