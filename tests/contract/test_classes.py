"""The attributes and methods of NewtonSolver and NonlinearProblem, beside the stock classes."""

import inspect

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.nls.petsc import NewtonSolver

import dolfinx_aa
from dolfinx_aa import compat
from support.contract import (
    COMM,
    CONTROL,
    GMRES,
    HARD,
    Expect,
    Model,
    Row,
    boom,
    form_without_u,
    near,
    set_options,
    table,
)
from support.contract_newton import check_newton
from support.contract_snes import check, each_way
from support.drivers import needs_snes_problem

pytestmark = pytest.mark.real
ANSWER, ANSWER_OR_HANDED, ITERATES, HANDED, OR_BETTER, RAISES = Expect
model = pytest.fixture(scope="module")(lambda: Model())
SETTINGS = (
    "atol rtol max_it convergence_criterion relaxation_parameter report error_on_nonconvergence"
)


def linear_solver(solver):
    ksp = solver.krylov_solver
    return [ksp.getOptionsPrefix(), ksp.getType(), ksp.getPC().getType(), *ksp.getTolerances()]


def defaults(run):
    solver, ksp = run.solver, run.solver.krylov_solver
    return lambda: {
        "settings": [getattr(solver, name) for name in SETTINGS.split()],
        "linear solver": linear_solver(solver),
        "references to the KSP": ksp.getRefCount(),
        "the KSP's reason": ksp.getConvergedReason() > 0,
        "sizes": [*solver.A.getSize(), solver.b.getSize()],
        "b is F(u)": near(solver.b.norm(), run.model.residual()),
    }


def returns(run):
    def observe():
        count, converged = run.solver.solve(run.model.u)
        return {"types": type(count) is int and type(converged) is bool, "again": count}

    return observe


def configure_krylov(run):
    ksp = run.solver.krylov_solver
    set_options(run, ksp.getOptionsPrefix(), GMRES | {"ksp_rtol": 1e-11})
    ksp.setFromOptions()
    return lambda: {"settings": linear_solver(run.solver), "ran": ksp.getConvergedReason() > 0}


def second_solver(run):
    configure_krylov(run)
    second = type(run.solver)(COMM, run.model.newton_problem())
    return lambda: {"first": linear_solver(run.solver), "second": linear_solver(second)}


def own_residual(run):
    b = run.model.u.x.petsc_vec.duplicate()
    run.solver.setF(lambda x, b: (run.assembly.F(x, b), b.shift(0.05)), b)
    run.cleanup.callback(b.destroy)
    return lambda: {"the vector holds it": b.norm() < 1e-7}


def own_matrix(run, setter, form):
    A, assembly, calls = fem.petsc.create_matrix(form), run.model.newton_problem(J=form), []
    run.cleanup.callback(A.destroy)
    setter(lambda x, A: calls.append(assembly.J(x, A)), A)
    return calls


def own_jacobian(run):
    own_matrix(run, run.solver.setJ, run.model.J)


def own_preconditioner(run):
    own_matrix(run, run.solver.setP, run.model.picard)
    run.solver.krylov_solver.setType("gmres")
    run.solver.krylov_solver.setTolerances(rtol=1e-12)


def own_form(run):
    states = []
    run.solver.set_form(lambda x: (run.assembly.form(x), states.append(x.array_r.copy())))
    answer = run.model.u.x.petsc_vec
    return lambda: {"last at the answer": np.array_equal(states[-1], answer.array_r)}


def refreshed(run):
    run.solver.set_form(lambda x: (run.assembly.form(x), run.model.refresh()))


def own_update(run):
    calls = []

    def update(solver, dx, x):
        calls.append(dx.norm())
        x.array[:] -= np.clip(dx.array_r, -0.3, 0.3)

    run.solver.set_update(update)
    return lambda: {"steps": [size for size in calls if size > 1e-5]}


def own_check(run):
    given = []

    def converged(solver, r):
        given.append(solver is run.solver)
        return r.norm(), r.norm() < 1e-9

    run.solver.set_convergence_check(converged)
    return lambda: {"it is given the solver": all(given) and bool(given)}


class Shifted(compat.NewtonProblem):
    def F(self, x, b):
        super().F(x, b)
        b.shift(0.05)


QUIET = {"error_on_nonconvergence": False}
INCREMENTS = {"convergence_criterion": "incremental"}
ONCE = {"load": HARD, "steps": 1}
NEWTON_ROWS = [
    Row("defaults", ANSWER, defaults),
    Row("defaults, hard", ANSWER, defaults, load=HARD),
    Row("solving twice", ANSWER, returns, {"atol": 1e-6, "rtol": 1e-12}),
    Row("atol", ANSWER, options={"rtol": 0.0, "atol": 1e-9}),
    Row("rtol", ANSWER, options={"rtol": 1e-9, "atol": 0.0}),
    Row("incremental", ANSWER, options=INCREMENTS),
    Row("incremental, hard", ANSWER, options=INCREMENTS, load=HARD),
    Row("incremental, at a root", ITERATES, options=INCREMENTS, load=0.0),
    Row("nothing to do", ITERATES, options={"atol": 1e-2}, load=1e-3),
    Row("loose rtol", ITERATES, options=QUIET | {"rtol": 0.05}),
    Row("loose rtol, incremental", ITERATES, options=QUIET | INCREMENTS | {"rtol": 0.3}),
    *(Row(f"max_it {n}", ITERATES, options=QUIET | {"max_it": n}) for n in (0, 1)),
    Row("max_it 2", OR_BETTER, options=QUIET | {"max_it": 2}, steps=1),
    Row("max_it with errors on", OR_BETTER, options={"max_it": 2}, **ONCE),
    Row("NaN", OR_BETTER, options=QUIET | {"max_it": 3}, load=np.nan, steps=1),
    Row("NaN with errors on", RAISES, options={"max_it": 3}, load=np.nan, steps=1),
    Row("relaxation_parameter", ANSWER, options={"relaxation_parameter": 0.8}),
    Row("report", ANSWER, options={"report": False}),
    Row("krylov_solver", ANSWER, configure_krylov),
    Row("a second solver", ANSWER, second_solver),
    Row("setF", ANSWER, own_residual),
    Row("setJ", ANSWER, own_jacobian),
    Row("an inexact J", ANSWER_OR_HANDED, build=lambda model: {"J": model.picard}),
    Row("setP", ANSWER, own_preconditioner),
    Row("set_form", ANSWER, own_form),
    Row("set_update", ITERATES, own_update),
    Row("set_convergence_check", ANSWER, own_check),
    Row("set_convergence_check, incremental", ANSWER, own_check, INCREMENTS),
    Row("a subclass of the problem", ANSWER, build=lambda model: {"kind": Shifted}),
    Row("u only through form", ANSWER, refreshed, build=form_without_u),
    Row("form raises", RAISES, lambda run: run.solver.set_form(boom), steps=2),
    Row("the check raises", RAISES, lambda run: run.solver.set_convergence_check(boom), steps=2),
]  # fmt: skip


def properties(run):
    problem, model = run.problem, run.model
    return lambda: {
        "forms": problem.F is model.F and problem.J is model.J and problem.u is model.u,
        "no preconditioner": problem.preconditioner is None and problem.P_mat is None,
        "A is the SNES's": problem.solver.getJacobian()[0] == problem.A,
        "b is F(u)": near(problem.b.norm(), model.residual()),
        "x is u": problem.x.equal(model.u.x.petsc_vec),
        "prefixes": [item.getOptionsPrefix() for item in (problem.A, problem.b, problem.x)],
    }


def returns_u(run):
    returned = []
    run.solve = lambda: returned.append(run.problem.solve())
    return lambda: {"u": returned[-1] is run.model.u}


def arguments(name, build, expect=ANSWER, options=None):
    return Row(name, expect, options=options or {}, build=build, only="class")


def with_jit_options(m):
    J = ufl.derivative(m.ufl_F, m.u)
    return {"F": m.ufl_F, "J": J, "jit_options": {"timeout": 60}, "form_compiler_options": {}}


TIGHT_GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-12}
PROBLEM_ROWS = [
    Row("properties", ANSWER, properties, only="class"),
    Row("solve returns u", ANSWER, returns_u, only="class"),
    arguments("UFL, and no J", lambda m: {"F": m.ufl_F, "J": None}),
    arguments("compiler options", with_jit_options),
    arguments("no bcs", lambda m: {"bcs": None}),
    arguments("no petsc_options", lambda m: {"petsc_options": None}),
    arguments("no entity_maps", lambda m: {"entity_maps": []}),
    arguments("inexact J", lambda m: {"J": m.picard}, ANSWER_OR_HANDED),
    arguments("P", lambda m: {"P": m.picard}, options=TIGHT_GMRES),
    arguments("kind mpi", lambda m: {"F": [m.F], "u": [m.u], "J": [[m.J]], "kind": "mpi"}),
]


@pytest.mark.parametrize("priced", [False, True], ids=["small", "large"])
@table(NEWTON_ROWS)
def test_newton_solver(row, priced, model):
    check_newton(row, model, priced)


@each_way(PROBLEM_ROWS)
def test_nonlinear_problem(row, way, model):
    check(row, way, model)


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_newton_solver_lacks_no_name(model):
    kind = NewtonSolver if CONTROL else dolfinx_aa.AndersonImplicitizedSolver
    assert public(NewtonSolver) <= public(kind(COMM, model.newton_problem()))


def test_an_unknown_criterion_is_refused(model):
    kind = NewtonSolver if CONTROL else dolfinx_aa.AndersonImplicitizedSolver
    solver = kind(COMM, model.newton_problem())
    with pytest.raises((RuntimeError, ValueError), match="criterion"):
        solver.convergence_criterion = "energy"
        solver.solve(model.u)


@needs_snes_problem
def test_nonlinear_problem_is_the_stock_class():
    stock = fem.petsc.NonlinearProblem
    assert issubclass(dolfinx_aa.NonlinearProblem, stock)
    tested = "self F u petsc_options_prefix bcs J P kind petsc_options form_compiler_options"
    tested += " jit_options entity_maps"
    if compat.VERSION <= (0, 11):
        assert set(inspect.signature(stock.__init__).parameters) == set(tested.split())
