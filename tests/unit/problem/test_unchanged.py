"""A Jacobian is assembled again if, and only if, something has changed."""

import pytest
import ufl
from dolfinx import fem

from dolfinx_aa.codegen import aij
from dolfinx_aa.linalg.factor import SparseLU
from dolfinx_aa.problem.assemblers import FormJacobian
from dolfinx_aa.problem.mat_trap import MatTrap
from support.assembly import RANKS, clamp, require_equal
from support.drivers import assert_same_answer, by_solver, reference
from support.problems import diffusion

pytestmark = pytest.mark.real


def on_last_rank(array):
    if RANKS.rank == RANKS.size - 1:
        array[:] += 0.01 * array**2 + 0.01


CHANGES = {
    "coefficient": lambda case, A: on_last_rank(case.u.x.array),
    "constant": lambda case, A: setattr(case.dt, "value", 2 * case.dt.value),
    "geometry": lambda case, A: on_last_rank(case.u.function_space.mesh.geometry.x[:, 0]),
    "conditions": lambda case, A: case.bcs.__setitem__(0, clamp(case.u.function_space)),
    "no conditions": lambda case, A: case.bcs.clear(),
    "shifted": lambda case, A: A.shift(1.0),
    "zeroed": lambda case, A: A.zeroEntries(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_matrix_is_left_alone_until_something_changes(change):
    case = diffusion()
    form = fem.form(ufl.derivative(case.F, case.u, ufl.TrialFunction(case.u.function_space)))
    jacobian, A = FormJacobian(RANKS, [[form]], is_due=True), fem.petsc.create_matrix(form)
    assert jacobian.assemble(A, case.bcs)
    before = aij.version(A)
    case.history[0].x.array[:] += 1  # the Jacobian does not read the old state
    assert jacobian.assemble(A, case.bcs) and aij.version(A) == before

    CHANGES[change](case, A)
    assert jacobian.assemble(A, case.bcs)
    expected = fem.petsc.assemble_matrix(form, bcs=case.bcs)
    expected.assemble()
    require_equal(A, expected)


@pytest.mark.parametrize("changes", range(1, 5))
def test_changes_show_after_an_assembly_that_a_trap_has_hidden_from_petsc(changes):
    case = diffusion()
    form = fem.form(ufl.derivative(case.F, case.u, ufl.TrialFunction(case.u.function_space)))
    jacobian, A = FormJacobian(RANKS, [[form]], is_due=True), fem.petsc.create_matrix(form)
    expected = fem.petsc.assemble_matrix(form, bcs=case.bcs)
    expected.assemble()
    MatTrap([A], lambda: jacobian.assemble(A, case.bcs)).spring()
    for _ in range(changes):
        A.zeroEntries()
    assert jacobian.assemble(A, case.bcs)
    require_equal(A, expected)


def test_a_linear_problem_is_factored_once_for_each_time_step_size(monkeypatch):
    def heat():
        case = diffusion(n=60)
        u, v = case.u, ufl.TestFunction(case.u.function_space)
        case.F = ((u - case.history[0]) / case.dt * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        case.before_step = lambda step: setattr(case.dt, "value", 1e-2 if step < 8 else 1e-1)
        case.steps = 16
        return case

    factorise, calls = SparseLU.factorise, []
    monkeypatch.setattr(SparseLU, "factorise", lambda *a: calls.append(1) or factorise(*a))
    results = by_solver(case := heat())
    assert_same_answer(case.u, reference(heat))
    assert len(calls) <= 4
    assert sum(result.jacobian_assemblies for result in results) <= 4
