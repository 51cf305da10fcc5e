"""One problem under DOLFINx's solver or under ours, held in each way that a script may hold it."""

from itertools import count

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat
from support.contract_snes import OUR_TYPE
from support.drivers import LU, needs_snes_problem, newton_problem

_numbers = count()


def _set(prefix, options):
    for name, value in options.items():
        PETSc.Options()[prefix + name] = value


class ByNewtonSolver:
    """``options`` are PETSc's. Those of a SNES that have a like attribute are set as that."""

    def __init__(self, problem, ours, options=None, P=None):
        kind = dolfinx_aa.AndersonImplicitizedSolver if ours else NewtonSolver
        self.problem, self._assembly = problem, newton_problem(problem)
        self.solver = solver = kind(problem.u.function_space.mesh.comm, self._assembly)
        solver.error_on_nonconvergence = False
        options = LU | (options or {})
        for name in ("rtol", "atol", "max_it"):
            setattr(solver, name, options.get(f"snes_{name}", getattr(solver, name)))
        solver.krylov_solver.setOptionsPrefix(prefix := f"script{next(_numbers)}_")
        _set(prefix, options)
        solver.krylov_solver.setFromOptions()
        if P is not None:
            other = compat.NewtonProblem(problem.F, problem.u, problem.bcs, J=P)
            self.P = fem.petsc.create_matrix(other.a)
            solver.setP(other.J, self.P)

    ksp = property(lambda self: self.solver.krylov_solver)
    A = property(lambda self: self.solver.A)
    b = property(lambda self: self.solver.b)
    result = property(lambda self: self.solver.result)

    def solve(self):
        """The count, and a reason that is positive if it converged."""
        iterations, converged = self.solver.solve(self.problem.u)
        return iterations, int(converged)


class ByClass:
    def __init__(self, problem, ours, options=None, P=None):
        kind = dolfinx_aa.NonlinearProblem if ours else fem.petsc.NonlinearProblem
        given = {"petsc_options_prefix": f"script{next(_numbers)}_", "J": problem.J, "P": P}
        given["petsc_options"] = LU | (options or {})
        self.problem, self.solver = problem, kind(problem.F, problem.u, bcs=problem.bcs, **given)
        self.snes, self.b = self.solver.solver, self.solver.b
        if problem.on_evaluation:
            stock, arguments, keywords = self.snes.getFunction()[1]

            def residual(snes, x, b):
                x.copy(problem.u.x.petsc_vec)
                problem.u.x.scatter_forward()
                problem.on_evaluation()
                stock(snes, x, b, *arguments, **keywords)

            self.snes.setFunction(residual, self.b)

    ksp = property(lambda self: self.snes.getKSP())
    A = property(lambda self: self.solver.A)
    P = property(lambda self: self.solver.P_mat)
    result = property(lambda self: self.solver.result)

    def solve(self):
        self.solver.solve()
        return self.snes.getIterationNumber(), self.snes.getConvergedReason()


class ByOwnSnes:
    def __init__(self, problem, ours, options=None, P=None):
        self.problem, u, assembly = problem, problem.u, newton_problem(problem)
        other = P and compat.NewtonProblem(problem.F, u, problem.bcs, J=P)
        self.snes = snes = PETSc.SNES().create(u.function_space.mesh.comm)
        self.A, self.P = fem.petsc.create_matrix(assembly.a), P and fem.petsc.create_matrix(other.a)
        self.b, self._x = u.x.petsc_vec.duplicate(), u.x.petsc_vec.duplicate()

        def residual(snes, x, b):
            x.copy(u.x.petsc_vec)
            assembly.form(u.x.petsc_vec)
            assembly.F(u.x.petsc_vec, b)

        def jacobian(snes, x, A, P):
            assembly.J(u.x.petsc_vec, A)
            if other:
                other.J(u.x.petsc_vec, P)

        snes.setFunction(residual, self.b)
        snes.setJacobian(jacobian, self.A, self.P)
        snes.setOptionsPrefix(prefix := f"script{next(_numbers)}_")
        _set(prefix, LU | (options or {}) | (OUR_TYPE if ours else {}))
        snes.setFromOptions()

    ksp = property(lambda self: self.snes.getKSP())
    result = property(lambda self: self.snes.getPythonContext().result)

    def solve(self):
        u = self.problem.u
        u.x.petsc_vec.copy(self._x)
        self.snes.solve(None, self._x)
        self._x.copy(u.x.petsc_vec)
        u.x.scatter_forward()
        return self.snes.getIterationNumber(), self.snes.getConvergedReason()


CLASSES = [ByNewtonSolver, pytest.param(ByClass, marks=needs_snes_problem)]
each_class = pytest.mark.parametrize("way", CLASSES)
each_script = pytest.mark.parametrize("way", [*CLASSES, ByOwnSnes])
each_snes = pytest.mark.parametrize("way", [CLASSES[1], ByOwnSnes])


def gathered(values):
    """Those of all ranks, so that all assert the same."""
    return np.concatenate(PETSc.COMM_WORLD.tompi4py().allgather(np.array(values)))


def distance(found, expected):
    found, expected = gathered(found), gathered(expected)
    return np.abs(found - expected).max() / np.abs(expected).max()
