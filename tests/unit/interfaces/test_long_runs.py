"""Memory and communicators stay flat."""

import gc
import os
import weakref
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem

from dolfinx_aa import AndersonImplicitizedSolver
from support import problems
from support.drivers import (
    assert_same_answer,
    needs_snes_problem,
    newton_problem,
    snes_problem_for,
    solver_for,
    tight_newton,
)

COMM = MPI.COMM_WORLD
SHARE = 1 if COMM.size == 1 else 10  # a leak of communicators shows at once, and waiting is slow
pytestmark = pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads /proc")


def memory():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def free_handles():
    """MPI hands out freed communicator handles again, so a leak uses these up."""
    probes = [COMM.Dup() for _ in range(64)]
    handles = {probe.py2f() for probe in probes}
    for probe in probes:
        probe.Free()
    return handles


def assert_flat(action, repeats, allowed_bytes=3e6):
    for _ in range(repeats // 10):
        action()
    handles, before = free_handles(), memory()
    for count in range(repeats - repeats // 10):
        action()
        if count % 200 == 0:  # DOLFINx's own assembler leaves small cycles behind
            gc.collect()
    assert not COMM.allreduce(memory() - before > allowed_bytes), memory() - before
    assert len(handles & free_handles()) > 48


def test_5000_steps_on_one_solver():
    problem = problems.diffusion(2e-5, n=8)
    solver = solver_for(problem)
    solver.rtol = 1e-3
    assert_flat(lambda: (solver.solve(problem.u), problem.advance()), 5000 // SHARE)


def test_3000_solvers():
    problem = problems.diffusion(n=4)
    stock, built = newton_problem(problem), []

    def one_solver():
        implicit = ["auto", "jacobian"][len(built) % 2]
        built.append(None)
        problem.dt.value = 1.0 if len(built) % 3 else 1e-4
        problem.u.x.array[:] = problem.history[0].x.array
        solver = AndersonImplicitizedSolver(COMM, stock, implicit=implicit)
        solver.rtol = 1e-2
        solver.solve(problem.u)

    assert_flat(one_solver, 3000 // SHARE)


@needs_snes_problem
def test_snes_problems_are_freed():
    problem, destroyed = problems.diffusion(0.1, n=4), []
    for _ in range(3):
        nonlinear = snes_problem_for(problem)
        nonlinear.solve()
        context = weakref.ref(nonlinear.solver.getPythonContext())
        del nonlinear
        destroyed.append(context() is None)
    assert destroyed == [True] * 3


@needs_snes_problem
def test_a_forms_kernels_outlive_the_communicator_of_their_first_solver():
    problem, twin = problems.steady(), problems.steady()
    start = problem.u.x.array.copy()
    problem.J = fem.form(ufl.derivative(problem.F, problem.u))
    for _ in range(3):
        problem.u.x.array[:] = start
        nonlinear = snes_problem_for(problem, {"snes_linesearch_type": "cp"})
        nonlinear.solve()
        assert nonlinear.result.jacobian_assemblies > 1
        del nonlinear
    tight_newton(twin)()
    assert_same_answer(problem.u, twin.u)
