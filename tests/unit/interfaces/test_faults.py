"""Failures end on all ranks, say what to do, and leave u and the solver usable."""

import os
import signal
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

from dolfinx_aa import AndersonImplicitizedSolver, ConvergenceError, Reason, compat
from dolfinx_aa.petsc_options import petsc_options_set
from support import problems
from support.commands import ROOT
from support.drivers import (
    WAYS_IN,
    assert_same_answer,
    by_solver,
    field_differences,
    march,
    needs_snes_problem,
    newton_problem,
    reference,
    snes_problem_for,
    solver_for,
    tight_newton,
)

COMM = MPI.COMM_WORLD
LAST_RANK = COMM.rank == COMM.size - 1
OPERATORS = ["auto", "mass", "lumped", "jacobian"]


def by_class(problem, **options):
    solver = solver_for(problem, **options)
    return lambda: solver.solve(problem.u)


def by_problem(problem, **options):
    return snes_problem_for(problem, {"snes_error_if_not_converged": True}, **options).solve


SOLVES = [by_class, pytest.param(by_problem, marks=needs_snes_problem)]


def assert_fails_cleanly(problem, solve, error=ConvergenceError, match="residual went from"):
    before = problem.u.x.array.copy()
    with pytest.raises(error, match=match):
        solve()
    assert np.array_equal(problem.u.x.array, before)


@pytest.mark.parametrize("make", SOLVES)
@pytest.mark.parametrize("implicit", OPERATORS)
@pytest.mark.parametrize("value", [np.nan, 1e308])
def test_nan_or_overflow_on_one_rank(make, implicit, value):
    problem = problems.diffusion()
    solve, old = make(problem, implicit=implicit), problem.history[0].x.array
    good = old.copy()
    if LAST_RANK:
        old[:] = value
    assert_fails_cleanly(problem, solve, match="NaN or infinite")
    old[:] = good
    march(problem, solve)
    assert_same_answer(problem.u, reference(problems.diffusion))


@pytest.mark.parametrize("make", SOLVES)
def test_divergence_then_a_smaller_step(make):
    problem = problems.diffusion(10.0)
    solve = make(problem, implicit="lumped", depth=0)
    assert_fails_cleanly(problem, solve, match="smaller time step")
    problem.dt.value = 1e-4
    march(problem, solve)
    assert_same_answer(problem.u, reference(lambda: problems.diffusion(1e-4)))


@pytest.mark.parametrize("make", SOLVES)
@pytest.mark.parametrize("implicit", [*OPERATORS, "form"])
def test_singular_operator(make, implicit):
    V = fem.functionspace(problems.square(4), ("P", 1))
    u, v = problems.states(V, None, 1)
    problem = problems.Problem(ufl.inner(u**2 + 1, v) * ufl.dx, u)  # no real root, and J(0) = 0
    if implicit == "form":
        implicit = problems.constant(V.mesh, 0) * ufl.inner(ufl.TrialFunction(V), v) * ufl.dx
    assert_fails_cleanly(problem, make(problem, implicit=implicit, max_sub_it=50))


@pytest.mark.parametrize("make", SOLVES)
@pytest.mark.parametrize("criterion", ["residual", "incremental"])
@pytest.mark.parametrize("n", [6, 12, 16])
def test_a_huge_step_from_a_singular_jacobian_is_not_convergence(make, criterion, n):
    """NewtonSolver reports success on some of these, with the velocity all wrong."""
    problem, pinned = (problems.driven_cavity(n, pins) for pins in (False, True))
    problem.settings = {"convergence_criterion": criterion, "max_it": 8}
    solve, exact = make(problem), tight_newton(pinned)
    for _ in range(4):
        try:
            solve()
        except ConvergenceError as error:
            assert "Did not converge" in str(error)
            return
        exact()
        assert max(field_differences(problem.u, pinned.u)[:2]) < 1e-5
        problem.advance()
        pinned.advance()


def test_mass_is_refused_for_a_field_with_no_time_derivative():
    problem = problems.taylor_hood()
    assert_fails_cleanly(problem, by_class(problem, implicit="mass"), match="no time derivative")


def test_failed_inner_solve():
    problem = problems.diffusion()
    with petsc_options_set({"nls_solve_implicit_ksp_max_it": 1}):
        assert_fails_cleanly(
            problem, by_class(problem, implicit="mass"), match="linear solve failed"
        )


@pytest.mark.parametrize("make", SOLVES)
@pytest.mark.parametrize("interrupt", [False, True])
@pytest.mark.parametrize("call", [1, 3, 9])
def test_exception_or_ctrl_c_in_a_callback_on_one_rank(make, interrupt, call, large):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    problem, calls = problems.material_state(), []
    update = problem.on_evaluation
    solve = make(problem)

    def failing():
        calls.append(1)
        update()
        if len(calls) == call and LAST_RANK:
            if not interrupt:
                raise ZeroDivisionError("from the script")
            os.kill(os.getpid(), signal.SIGINT)

    if make is by_problem:  # raise after the callback's own messages, or no solver could recover
        nonlinear = solve.__self__
        _, (residual, _, _) = nonlinear.solver.getFunction()
        nonlinear.solver.setFunction(lambda *given: (residual(*given), failing()), nonlinear.b)
    else:
        problem.on_evaluation = failing
    if interrupt:
        assert_fails_cleanly(problem, solve, KeyboardInterrupt, None)
    else:
        assert_fails_cleanly(
            problem, solve, ZeroDivisionError if LAST_RANK else RuntimeError, "from the script"
        )
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    march(problem, solve)
    assert_same_answer(problem.u, reference(problems.material_state))


def test_with_errors_off_a_pinned_blow_up_leaves_its_best_iterate():
    problem = problems.diffusion(10.0)
    solver = solver_for(problem, implicit="lumped", depth=0)
    solver.error_on_nonconvergence = False
    assert solver.solve(problem.u)[1] is False
    norms = solver.result.residual_norms
    assert solver.b.norm() <= norms[0] < 1e-6 * np.nanmax(norms)
    assert np.abs(problem.u.x.array).max() <= 1


@pytest.mark.parametrize("criterion", ["residual", "incremental"])
@pytest.mark.parametrize(("rtol", "atol"), [(1e-30, 0.0), (1e-12, 0.0), (0.0, 1e-12)])
def test_tolerance_near_rounding_gets_newtons_verdict_promptly(criterion, rtol, atol):
    verdicts = []
    for kind in (NewtonSolver, AndersonImplicitizedSolver):
        problem = problems.diffusion()
        solver = kind(COMM, newton_problem(problem))
        solver.rtol, solver.atol, solver.error_on_nonconvergence = rtol, atol, False
        solver.convergence_criterion = criterion
        verdicts.append(solver.solve(problem.u)[1])
    assert verdicts[0] == verdicts[1]
    assert solver.result.sub_iterations < 60 and solver.result.jacobian_assemblies < 12


@pytest.mark.parametrize("implicit", OPERATORS)
@pytest.mark.parametrize("criterion", ["residual", "incremental"])
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_zero_residual_and_steady_state(implicit, criterion, level):
    problem = problems.diffusion(degree=2, n=4)
    problem.bcs, problem.settings = [], {"convergence_criterion": criterion}
    problem.u.x.array[:] = problem.history[0].x.array[:] = level
    assert max(result.sub_iterations for result in by_solver(problem, implicit=implicit)) < 12
    np.testing.assert_allclose(problem.u.x.array, level, atol=1e-13)


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("implicit", OPERATORS)
def test_every_unknown_constrained(run, implicit):
    problem = problems.diffusion(n=1)
    problem.u.x.array[:] = 1.0
    run(problem, implicit=implicit)
    assert not problem.u.x.array.any()


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize("implicit", OPERATORS)
@pytest.mark.parametrize("dt", [1e-3, 1.0])
def test_a_rank_that_owns_no_cells(run, implicit, dt):
    def build():
        domain = problems.square(1, "quadrilateral")
        return problems.diffusion(dt, degree=3, domain=domain)

    problem = build()
    run(problem, implicit=implicit)
    assert_same_answer(problem.u, reference(build))


@pytest.mark.parametrize("run", WAYS_IN)
def test_sub_communicator(run):
    comm = COMM.Split(COMM.rank)

    def build():
        return problems.diffusion(0.1 ** (1 + 3 * COMM.rank), domain=problems.square(comm=comm))

    problem = build()
    run(problem)
    assert_same_answer(problem.u, reference(build))


def test_null_space_attached_by_the_user():
    answers = []
    for kind in (NewtonSolver, AndersonImplicitizedSolver):
        V = fem.functionspace(problems.square(), ("P", 1))
        u, v = problems.states(V, None, 1)
        x, gradient = ufl.SpatialCoordinate(V.mesh), ufl.grad(u)
        flux = (1 + ufl.dot(gradient, gradient)) * gradient
        F = ufl.inner(flux, ufl.grad(v)) * ufl.dx - ufl.inner(3 * (x[0] - 0.5), v) * ufl.dx
        solver = kind(COMM, compat.NewtonProblem(F, u))
        solver.A.setNullSpace(PETSc.NullSpace().create(constant=True))
        solver.krylov_solver.setType("cg")
        solver.krylov_solver.getPC().setType("jacobi")
        solver.atol = 1e-13
        solver.solve(u)
        answers.append(u)
    assert_same_answer(*answers)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": -1}, "depth"),
        ({"depth": 2.5}, "depth"),
        ({"predictor": -1}, "predictor"),
        ({"max_sub_it": 0}, "max_sub_it"),
        ({"implicit": "mas"}, "implicit must be one of"),
        ({"norm": "H1"}, "norm must be a bilinear form"),
        ({"detph": 3}, "did you mean 'depth'"),
    ],
)
@pytest.mark.parametrize("make", SOLVES)
def test_wrong_options_are_refused_at_once(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(problems.diffusion(), **options)


@pytest.mark.parametrize("make", SOLVES)
@pytest.mark.parametrize("name", ["implicit", "norm"])
def test_wrong_forms_are_refused_at_once(make, name):
    problem = problems.diffusion()
    other = fem.functionspace(problem.u.function_space.mesh, ("P", 2))
    with pytest.raises(ValueError, match=f"{name} is a form on another function space"):
        make(
            problem, **{name: ufl.inner(ufl.TrialFunction(other), ufl.TestFunction(other)) * ufl.dx}
        )
    with pytest.raises(TypeError, match="rank 1"):
        make(problem, **{name: problem.F})


def test_a_misspelt_petsc_option_is_refused():
    with (
        petsc_options_set({"nls_solve_predicter": 2}),
        pytest.raises(ValueError, match="predictor"),
    ):
        solver_for(problems.diffusion())


def test_the_wrong_u_is_refused():
    problem = problems.diffusion()
    V, solver = problem.u.function_space, solver_for(problem)
    wrong = [fem.Function(V), fem.Function(fem.functionspace(V.mesh, ("P", 2)))]
    for u in wrong + (problem.history if PETSc.ScalarType == np.float64 else []):
        with pytest.raises(ValueError, match="Pass the Function that the problem was built with"):
            solver.solve(u)
    with pytest.raises(TypeError, match="u must be"):
        solver.solve(problem.u.x.array)


def test_a_window_that_cannot_fit_is_capped():
    problem = problems.diffusion(1e-7, domain=mesh.create_unit_square(COMM, 500, 500))
    solver = solver_for(problem, implicit="lumped", depth=10**9, max_sub_it=10**9)
    with pytest.warns(RuntimeWarning, match="would not fit in memory"):
        assert solver.solve(problem.u)[1]


@pytest.mark.real
def test_runs_with_no_usable_compiler(monkeypatch):
    monkeypatch.setenv("DOLFINX_AA_CC", "no-such-compiler")
    problem = problems.diffusion()
    result = by_solver(problem)[-1]
    assert result.evaluator == "stock" and "no usable C compiler" in result.evaluator_note
    assert_same_answer(problem.u, reference(problems.diffusion))


def test_two_solvers_disturb_neither_each_other_nor_the_options():
    def builders():
        return problems.diffusion(0.1), problems.reaction()

    before, alone, together = PETSc.Options().getAll(), builders(), builders()
    for problem in alone:
        by_solver(problem)
    solvers = [solver_for(problem) for problem in together]
    for _ in range(4):
        for problem, solver in zip(together, solvers, strict=True):
            assert solver.solve(problem.u) and solver.result.reason is not Reason.DIVERGED
            problem.advance()
    for first, second in zip(alone, together, strict=True):
        assert_same_answer(first.u, second.u, 1e-14)  # a parallel LU sums in the order of arrival
    assert PETSc.Options().getAll() == before


@needs_snes_problem
def test_our_own_options_do_not_reach_the_next_problem():
    snes_problem_for(problems.diffusion(), {"depth": 2}).solve()
    assert snes_problem_for(problems.diffusion()).depth is None


@pytest.mark.parametrize("version", ["0.8.0", None])
def test_unsupported_versions_get_one_sentence(version):
    with pytest.raises(ImportError, match=r"^dolfinx_aa needs DOLFINx 0\.9 to 0\.11[^\n]*\.$"):
        compat.require_supported(version)


@pytest.mark.serial
def test_without_dolfinx_only_fixed_point_works():
    script = (
        "import sys; sys.modules['dolfinx'] = None; import dolfinx_aa\n"
        "print(dolfinx_aa.fixed_point(lambda x: x / 2 + 1, 0.0).x)\n"
        "dolfinx_aa.AndersonImplicitizedSolver"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert float(run.stdout) == pytest.approx(2)
    assert "none was found" in run.stderr.splitlines()[-1]
