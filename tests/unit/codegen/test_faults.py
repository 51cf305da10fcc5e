"""An error anywhere in setting up a kernel, on one rank alone, and a DOLFINx that has changed."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.codegen import jacobian, kernel, matrix, positions, states, vector
from dolfinx_aa.codegen.inputs import Inputs
from dolfinx_aa.jit import Unsupported
from support import next_dolfinx
from support.assembly import RANKS, check_matrix, check_vector, warped
from support.drivers import assert_same_answer, by_solver, reference
from support.problems import diffusion

pytestmark = pytest.mark.real


def break_on_last_rank(monkeypatch, owner, name):
    if RANKS.rank == RANKS.size - 1:
        monkeypatch.setattr(owner, name, lambda *_, **__: 1 / 0)


def forms():
    case = diffusion()
    du = ufl.TrialFunction(case.u.function_space)
    return case, case.F, ufl.derivative(case.F, case.u, du)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (kernel, "_grouped"),
        (kernel, "_addresses"),
        (vector, "dofs_on"),
        (states.States, "__init__"),
        (Inputs, "evaluate"),
        (compat, "add_to_matrix"),
        (positions.Positions, "_couple_ghosts"),
        (jacobian._Filler, "_constraints"),
    ],
)
def test_a_solve_goes_on_with_a_note(monkeypatch, owner, name):
    expected = reference(diffusion)
    monkeypatch.setattr(jacobian, "_SET_UP_ENTRIES", 0)  # so that the first Jacobian is fused
    break_on_last_rank(monkeypatch, owner, name)
    case = diffusion()
    results = by_solver(case, implicit="jacobian")
    assert_same_answer(case.u, expected)
    assert "ZeroDivisionError" in results[-1].evaluator_note


@pytest.mark.parametrize("name", ["ElementMatrices", "dofs_on"])
def test_a_matrix_of_ours_is_refused_on_all_ranks(monkeypatch, name):
    fused = matrix.FusedForm(RANKS, fem.form(forms()[2]), "matrix")
    break_on_last_rank(monkeypatch, matrix, name)
    with pytest.raises(Unsupported, match="ZeroDivisionError"):
        matrix.FusedMatrix(RANKS, fused)


@pytest.mark.parametrize("is_newer", [False, True])
def test_the_forms_of_the_next_dolfinx_are_fused(monkeypatch, is_newer):
    case, F, J = forms()
    next_dolfinx.change_forms(monkeypatch, case.u.function_space)
    if is_newer:
        monkeypatch.setattr(compat, "NEWEST", (0, 8))
    check_vector(F)
    check_matrix(J, case.bcs)
    ours = matrix.FusedMatrix(RANKS, matrix.FusedForm(RANKS, fem.form(J), "matrix"))
    assert ours.size == case.u.x.array.size
    assert by_solver(case)[-1].evaluator == "fused"


@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_the_facet_permutations_of_the_next_dolfinx(cell):
    native = warped(cell)._cpp_object
    topology = next_dolfinx.Topology(native.topology)
    found = compat.facet_permutations(SimpleNamespace(topology=topology, geometry=native.geometry))
    np.testing.assert_array_equal(found, compat.facet_permutations(native))
