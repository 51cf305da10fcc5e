"""Assembly inside a user's callback is fused, and gives what DOLFINx would have given."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat
from dolfinx_aa.problem.interception import Interception
from dolfinx_aa.problem.layout import Layout
from support import problems
from support.assembly import RANKS, random_function, warped
from support.drivers import LU, assert_same_answer, march, needs_snes_problem, reference
from support.problems import blocked_flow

pytestmark = pytest.mark.real
COMM = MPI.COMM_WORLD


def global_state():
    tables = assemble_vector, assemble_matrix, fem.assemble_vector
    functions = {name: value for name, value in vars(petsc).items() if callable(value)}
    return [dict(table.registry) for table in tables], functions


def solved(kind, build=problems.moving_boundary_values):
    problem, before = build(), global_state()
    own = kind(problem.F, problem.u, problem.bcs)
    solver = dolfinx_aa.AndersonImplicitizedSolver(COMM, own)
    results = march(problem, lambda: solver.solve(problem.u) and solver.result)
    assert global_state() == before
    assert_same_answer(problem.u, reference(build))
    return solver, results


@pytest.mark.parametrize("is_large", [False, True])
def test_the_users_code_runs_at_every_evaluation_around_fused_assembly(request, is_large):
    class Counted(compat.NewtonProblem):
        residuals = jacobians = 0

        def F(self, x, b):
            self.residuals += 1
            super().F(x, b)

        def J(self, x, A):
            self.jacobians += 1
            super().J(x, A)

    if is_large:
        request.getfixturevalue("large")
    solver, results = solved(Counted)
    assert (results[-1].evaluator, results[-1].evaluator_note) == ("fused", "")
    assert solver._problem.residuals == sum(result.residual_evaluations for result in results)
    assert solver._problem.jacobians == sum(result.jacobian_assemblies for result in results)


def test_a_matrix_that_is_not_empty_is_added_to():
    seen = []

    class Twice(compat.NewtonProblem):
        def J(self, x, A):
            super().J(x, A)
            once = A.norm()
            assemble_matrix(A, self.a, self.bcs)
            A.assemble()
            seen.append(A.norm() / once)
            super().J(x, A)

    problem = problems.steady()
    solver = dolfinx_aa.AndersonImplicitizedSolver(COMM, Twice(problem.F, problem.u, problem.bcs))
    solver.set_update(lambda solver, dx, x: x.axpy(-1, dx))  # so every step needs a Jacobian
    solver.solve(problem.u)
    assert len(seen) > 2 and np.allclose(seen, 2, rtol=0.1)


def test_data_that_the_user_has_packed_is_used_as_given():
    class Packed(compat.NewtonProblem):
        def F(self, x, b):
            zeros = {key: 0 * values for key, values in fem.pack_coefficients(self.L).items()}
            out = fem.assemble_vector(np.zeros_like(x.array, shape=self.size), self.L, None, zeros)
            assert not out.any()
            super().F(x, b)

    def kind(F, u, bcs):
        own = Packed(F, u, bcs)
        own.size = u.x.array.size
        return own

    if not hasattr(fem, "pack_coefficients"):
        pytest.skip("DOLFINx 0.10 on")
    assert solved(kind, problems.diffusion)[0].result.evaluator == "fused"


def assemble_in_place(kind, call):
    """Three sweeps, in each of which both forms read the Function that they are added to."""
    domain = warped("interval")
    V = fem.functionspace(domain, ("P", 1))
    s = random_function(fem.functionspace(domain, ("P", 1, (2,))) if kind == "block" else V)
    other = random_function(V, 1)
    read = s[0] if kind == "block" else s
    forms = fem.form([w**2 * read * ufl.TestFunction(V) * ufl.dx for w in (read, other)])
    if kind == "array":
        sweep = partial(fem.assemble_vector, s.x.array[:], forms[0])
    elif kind == "vector":
        sweep = partial(assemble_vector, s.x.petsc_vec, forms[0])
    elif kind == "nest":
        nest = PETSc.Vec().createNest([s.x.petsc_vec, other.x.petsc_vec], comm=COMM)
        sweep = partial(assemble_vector, nest, forms)
    else:
        s.x.petsc_vec.setAttr("_blocks", petsc.create_vector([V, V], "mpi").getAttr("_blocks"))
        sweep = partial(assemble_vector, s.x.petsc_vec, forms)
    for _ in range(3):
        call(sweep)
    return np.append(s.x.array, other.x.array)


@pytest.mark.parametrize(
    "kind",
    ["array", "vector", *(pytest.param(k, marks=needs_snes_problem) for k in ("nest", "block"))],
)
def test_assembly_into_a_function_that_the_form_reads(kind):
    layout = Layout(RANKS, [], 0, float)
    layout.may_compile = True
    interception = Interception(layout)
    actual = assemble_in_place(kind, interception.residual)
    assert interception.assemblers and all(each.kernels for each in interception.assemblers)
    np.testing.assert_allclose(actual, assemble_in_place(kind, lambda sweep: sweep()), rtol=1e-13)


def test_a_form_that_one_rank_assembles_alone_hangs_nothing():
    class Lonely(compat.NewtonProblem):
        def F(self, x, b):
            if COMM.rank == 0:
                fem.assemble_vector(self.scratch, self.extra)
            super().F(x, b)

    def kind(F, u, bcs):
        own = Lonely(F, u, bcs)
        own.scratch = u.x.array.copy()
        own.extra = fem.form(u * ufl.TestFunction(u.function_space) * ufl.dx)
        return own

    assert solved(kind)[0].result.converged


def test_nothing_is_left_changed_by_a_callback_that_raises():
    class Failing(compat.NewtonProblem):
        def J(self, x, A):
            raise ZeroDivisionError

    problem, before = problems.steady(), global_state()
    solver = dolfinx_aa.AndersonImplicitizedSolver(COMM, Failing(problem.F, problem.u, problem.bcs))
    with pytest.raises(ZeroDivisionError):
        solver.solve(problem.u)
    assert global_state() == before


@needs_snes_problem
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks_and_nests_under_wrapped_callbacks(kind):
    def solve(cls):
        F, functions, _, keywords = blocked_flow()
        options = LU | {"snes_rtol": 1e-12, "snes_error_if_not_converged": True}
        problem = cls(
            F, functions, kind=kind, petsc_options_prefix="w_", petsc_options=options, **keywords
        )
        snes = problem.solver
        (F, F_args, F_keys), (J, J_args, J_keys) = snes.getFunction()[1], snes.getJacobian()[2]
        snes.setFunction(lambda *given: F(*given, *F_args, **F_keys), problem.b)
        snes.setJacobian(lambda *given: J(*given, *J_args, **J_keys), problem.A)
        problem.solve()
        return problem, functions

    (ours, found), (_, expected) = solve(dolfinx_aa.NonlinearProblem), solve(petsc.NonlinearProblem)
    assert ours.result.evaluator == "fused"
    for u, other in zip(found, expected, strict=True):
        assert_same_answer(u, other)
