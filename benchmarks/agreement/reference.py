"""Roots to rounding error, from DOLFINx's assembly and MUMPS alone."""

import warnings
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .problem import Problem
from .solvers import newton_problem

MAX_IT = 25
# Steps that have stopped shrinking are rounding error if they are this small, beside the fields.
STALLED = 1e-9


@dataclass(frozen=True)
class Root:
    """A root, and how far rounding leaves each field uncertain, in its unit."""

    u: np.ndarray
    uncertainty: np.ndarray


class Reference:
    """Evaluates the problem's present step. It overwrites the problem's ``u``."""

    def __init__(self, problem: Problem) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            self._problem, self._assembly = problem, newton_problem(problem)
        self._A = fem.petsc.create_matrix(self._assembly.a)
        self._b, self._step = problem.u.x.petsc_vec.duplicate(), problem.u.copy()
        self._ksp = PETSc.KSP().create(problem.comm)
        self._ksp.setOperators(self._A)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("lu")
        self._ksp.getPC().setFactorSolverType("mumps")

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (self._ksp, self._A, self._b):
            item.destroy()

    def residual(self, u: np.ndarray) -> float:
        """‖F(u)‖."""
        self._problem.u.x.array[:] = u
        self._assembly.F(self._problem.u.x.petsc_vec, self._b)
        return float(self._b.norm())

    def newton_step(self, u: np.ndarray) -> np.ndarray:
        """-J(u)⁻¹F(u), or NaN if there is none."""
        if not np.isfinite(self.residual(u)):
            return np.full_like(u, np.nan)
        self._assembly.J(self._problem.u.x.petsc_vec, self._A)
        self._ksp.solve(self._b, self._step.x.petsc_vec)
        self._step.x.scatter_forward()
        return -self._step.x.array

    def root_near(self, u: np.ndarray) -> Root | None:
        """Where Newton's method ends from u, once no field improves; None if it does not settle."""
        problem, last = self._problem, np.inf
        for _ in range(MAX_IT):
            step = self.newton_step(u)
            sizes = problem.largest(step)
            if not np.isfinite(size := sizes.max()):
                return None
            u = u + step
            rounding = problem.rounding(u)
            if size <= rounding or last / 2 < size < STALLED * problem.largest(u).max():
                return Root(u, rounding + 10 * sizes * (size > rounding))
            last = size
        return None
