"""Runs a problem through DOLFINx's Newton or through a way in."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
needs_snes_problem = pytest.mark.skipif(not compat.HAS_SNES_PROBLEM, reason="DOLFINx 0.10 on")


def newton_problem(problem):
    class WithState(compat.NewtonProblem):
        def form(self, x):
            super().form(x)
            problem.on_evaluation()

    kind = WithState if problem.on_evaluation else compat.NewtonProblem
    return kind(problem.F, problem.u, problem.bcs, J=problem.J)


def solver_for(problem, **options):
    comm = problem.u.function_space.mesh.comm
    solver = dolfinx_aa.AndersonImplicitizedSolver(comm, newton_problem(problem), **options)
    for name, value in problem.settings.items():
        setattr(solver, name, value)
    return solver


def snes_problem_for(problem, petsc_options=None, **options):
    settings = problem.settings
    own = {"snes_type": "newtonls", "snes_linesearch_type": "none", **LU}
    own["snes_max_it"] = settings.get("max_it", 50)
    if settings.get("convergence_criterion") == "incremental":
        own |= {"snes_stol": settings.get("rtol", 1e-9), "snes_atol": 0, "snes_rtol": 0}
    nonlinear = dolfinx_aa.NonlinearProblem(
        problem.F,
        problem.u,
        bcs=problem.bcs,
        J=problem.J,
        petsc_options_prefix="test_",
        petsc_options=own | (petsc_options or {}),
        **options,
    )
    if problem.on_evaluation:
        _, (stock, arguments, keywords) = nonlinear.solver.getFunction()

        def residual(snes, x, b):
            x.copy(problem.u.x.petsc_vec)
            problem.u.x.scatter_forward()
            problem.on_evaluation()
            stock(snes, x, b, *arguments, **keywords)

        nonlinear.solver.setFunction(residual, nonlinear.b)
    return nonlinear


def march(problem, solve):
    outcomes = []
    for step in range(problem.steps):
        problem.before_step(step)
        outcomes.append(solve())
        problem.advance()
    return outcomes


def by_solver(problem, **options):
    solver = solver_for(problem, **options)

    def solve():
        count, converged = solver.solve(problem.u)
        assert converged and count <= solver.max_it
        return solver.result

    return march(problem, solve)


def by_snes(problem, **options):
    nonlinear = snes_problem_for(problem, **options)

    def solve():
        assert nonlinear.solve() is problem.u
        assert nonlinear.solver.getConvergedReason() > 0, nonlinear.result
        return nonlinear.result

    return march(problem, solve)


WAYS_IN = [by_solver, pytest.param(by_snes, marks=needs_snes_problem)]


def tight_newton(problem):
    """DOLFINx's Newton to rounding error; a second solve finishes any field that was hidden."""
    solver = NewtonSolver(problem.u.function_space.mesh.comm, newton_problem(problem))
    solver.convergence_criterion, solver.error_on_nonconvergence = "incremental", False
    solver.atol, solver.rtol = 0.0, 1e-9
    solver.krylov_solver.getPC().setFactorSolverType("mumps")

    def solve():
        solver.max_it = 15
        solver.solve(problem.u)
        solver.max_it = 3 if problem.on_evaluation is None else 10
        solver.solve(problem.u)

    return solve


_references = {}


def reference(build):
    """Tight Newton's last state. That of a module-level function is found only once."""
    function, arguments = getattr(build, "func", build), getattr(build, "args", ())
    key = function, arguments, str(getattr(build, "keywords", ""))
    if key in _references:
        return _references[key]
    problem = build()
    march(problem, tight_newton(problem))
    if "<" not in function.__qualname__:
        _references[key] = problem.u
    return problem.u


def leaves(V):
    if V.num_sub_spaces == 0:
        return [np.unique(V.dofmap.list)]
    return [dofs for i in range(V.num_sub_spaces) for dofs in leaves(V.sub(i))]


def field_differences(u: fem.Function, expected: fem.Function):
    """The largest difference in each field, over that field's size; noise counts as zero."""
    comm = u.function_space.mesh.comm

    def largest(values):
        return comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)

    whole = largest(expected.x.array)
    sizes = [(dofs, largest(expected.x.array[dofs])) for dofs in leaves(u.function_space)]
    return [
        largest((u.x.array - expected.x.array)[dofs]) / (size if size > 1e-15 * whole else whole)
        for dofs, size in sizes
    ]


def assert_same_answer(u, expected, tolerance=1e-7):
    differences = field_differences(u, expected)
    assert all(difference < tolerance for difference in differences), differences


class HandWritten:
    """Only F, J and form, and no attribute that shows the forms or the conditions."""

    def __init__(self, problem):
        self._residual = fem.form(problem.F)
        self._jacobian = fem.form(ufl.derivative(problem.F, problem.u))
        self._conditions, self.calls = problem.bcs, 0

    def form(self, x):
        x.ghostUpdate()

    def F(self, x, b):
        self.calls += 1
        with b.localForm() as local:
            local.set(0)
        assemble_vector(b, self._residual)
        apply_lifting(b, [self._jacobian], [self._conditions], [x], -1.0)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        set_bc(b, self._conditions, x, -1.0)

    def J(self, x, A):
        A.zeroEntries()
        assemble_matrix(A, self._jacobian, bcs=self._conditions)
        A.assemble()
