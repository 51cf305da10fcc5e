"""Equations f(x) = 0 with no mesh, entry by entry, under PETSc's own LU."""

import ctypes
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import tuning
from dolfinx_aa.codegen.aij import Sequential
from dolfinx_aa.codegen.positions import Recipe
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.native import function_address
from dolfinx_aa.linear.base import LinearSolver
from dolfinx_aa.nonlinear.batch import Assembly
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.history import History
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.plan import Plan
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.solver import NonlinearSolver
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.options import Options
from dolfinx_aa.problem.callbacks import Callbacks, read, write
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import CallbackResidual
from dolfinx_aa.trace import Route

ON_RESIDUAL = Tolerances(residual_rtol=1e-9)


def tuned(**groups):
    """The default thresholds, with some changed: ``tuned(newton={"fast": 0.5})``."""
    changed = {name: replace(getattr(tuning.DEFAULT, name), **new) for name, new in groups.items()}
    return replace(tuning.DEFAULT, **changed)


def only(method):
    """The default thresholds, with no Jacobians for any other method of the rescue."""
    budgets = tuning.DEFAULT.rescue.budgets
    others = dict.fromkeys(vars(budgets).keys() - {method, "unsymmetric"}, 0)
    return tuned(rescue={"budgets": replace(budgets, **others)})


class Equation(Callbacks):
    """f, its slope, and the first guess. The functions may be changed between solves."""

    comm, prefix, functions, forms, bcs, can_fill = MPI.COMM_SELF, "", [], None, [], False
    is_derived = True

    def __init__(self, f, slope, x, thresholds=None, any_solver=False, **options):
        self._any_solver = any_solver
        self.f, self.slope, size = f, slope, np.size(x)
        self.vector = PETSc.Vec().createSeq(size, comm=self.comm)
        self.matrix = PETSc.Mat().createAIJ(size, nnz=1, comm=self.comm)
        self._set_diagonal(np.ones(size))
        self.ksp = PETSc.KSP().create(self.comm)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("lu")
        self.take_ksp(self.ksp)
        self.x = x
        self.thresholds = thresholds or tuning.DEFAULT
        self.options = Options(**{"fused": False} | options)
        self._solver = NonlinearSolver(self.thresholds)

    x = property(lambda self: read(self.vector), lambda self, x: write(self.vector, x))

    def solve(self, tolerances=ON_RESIDUAL, max_it=50, **request):
        return self._solver.solve(self, Request(max_it, tolerances, **request), self.options, {})

    def context(self, tolerances=ON_RESIDUAL, route=Route.MILD, **request):
        """The parts of a solve, and its state at the first guess."""
        layout = Layout(Collective(self.comm), [], self.x.size, self.x.dtype)
        problem = Problem(self, CallbackResidual(layout), self.thresholds)
        start, memory = problem.evaluate(self.x), Memory.new(problem, self.options, {})
        history, norm = History(None, 100, start.x), problem.ranks.norm(start.residual)
        history.add(start, norm)
        context = Context(problem, Request(50, tolerances, **request), Plan(route), memory, history)
        return context, State.at(start, norm, problem.ranks.norm(start.x))

    def newton(self, tolerance=1e-9):
        """The iterates of the textbook's Newton, until ‖f‖ has fallen by this factor."""
        iterates = [self.x]
        while np.linalg.norm(self.f(iterates[-1])) >= tolerance * np.linalg.norm(self.f(self.x)):
            iterates.append(iterates[-1] - self.f(iterates[-1]) / self.slope(iterates[-1]))
        return iterates

    def _call_residual(self, x):
        return np.array(self.f(x), x.dtype)

    def jacobian(self, x, fill):
        self._set_diagonal(self.slope(x))
        self.ksp.setOperators(self.matrix)

    def has_null_space(self):
        """Saying so keeps the solve to PETSc's LU."""
        return not self._any_solver

    def store(self, x, residual):
        self.x = x

    def _set_diagonal(self, values):
        for row, value in enumerate(np.broadcast_to(values, self.vector.getSize())):
            self.matrix.setValue(row, row, value)
        self.matrix.assemble()


def square_root(of, x, **keywords):
    return Equation(lambda x: x * x - of, lambda x: 2 * x, x, **keywords)


def arctangent(x, **keywords):
    """Newton diverges from beyond 1.39."""
    return Equation(np.arctan, lambda x: 1 / (1 + x * x), x, **keywords)


BEYOND_THE_FOLD = np.roots([1, 0, -2, 2]).real.min()


def beyond_a_fold(**keywords):
    """Newton cycles about a least |f| that is no root, and a line search stays there."""
    return Equation(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x * x - 2, 1.0, **keywords)


class Multiple(LinearSolver):
    """A multiple of the identity as P."""

    name, is_jacobian, is_diagonal = "multiple", False, True

    def __init__(self, factor):
        self.factor = factor

    def set_up(self, jacobian):
        pass

    def solve(self, problem, rhs, rtol, transpose=False):
        return rhs / self.factor


def as_c_calls(problem, band):
    """An equation's f and slope, as the C loop takes the kernels of a form."""
    equation, x = problem.callbacks, np.zeros(problem.layout.size)
    view, none = Sequential(equation.matrix), np.zeros(0, np.int64)
    values = view.values(to_write=True)
    calls = [
        ctypes.CFUNCTYPE(None)(lambda: np.copyto(band.residual, equation.f(x))),
        ctypes.CFUNCTYPE(None)(lambda: np.copyto(values, equation.slope(x))),
    ]
    residual, jacobian = ([[function_address(call)]] for call in calls)
    return Assembly([x], residual, Recipe(view, values, jacobian, [], none, none, calls), list)
