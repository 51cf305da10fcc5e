"""`dolfinx_aa.Factor` and the solver behind it, against NumPy's dense solves."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg import fronts
from dolfinx_aa.linear import direct
from dolfinx_aa.petsc_options import petsc_options_set
from support.matrices import neumann_laplacian

COMM = MPI.COMM_WORLD
IS_REAL = PETSc.ScalarType is np.float64
OURS = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "dolfinx_aa.Factor"}


def convection(n=9, seed=0, wind=0.3):
    laplacian = neumann_laplacian(n)
    noise = np.random.default_rng(seed).uniform(-1, 1, laplacian.shape)
    return laplacian * (1 + wind * noise) + 2 * np.eye(n * n)


def fill(matrix, dense):
    for row in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(dense[row]).astype(PETSc.IntType)
        matrix.setValues([row], columns, dense[row, columns])
    matrix.assemble()
    return matrix


def sparse(dense, kind="aij"):
    matrix = PETSc.Mat().create(COMM)
    matrix.setSizes(dense.shape)
    matrix.setType(kind)
    matrix.setUp()
    return fill(matrix, dense)


@contextmanager
def ksp_for(matrix, **options):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix("own_")
    with petsc_options_set({f"own_{key}": value for key, value in (OURS | options).items()}):
        ksp.setFromOptions()
    ksp.setOperators(matrix)
    yield ksp
    ksp.destroy()
    matrix.destroy()


def assert_solves(ksp, dense, transpose=False):
    x, b = ksp.getOperators()[0].createVecs()
    rhs, owned = np.sin(np.arange(len(dense))), slice(*b.getOwnershipRange())
    b.array[:] = rhs[owned]
    (ksp.solveTranspose if transpose else ksp.solve)(b, x)
    assert ksp.getConvergedReason() > 0
    expected = np.linalg.solve(dense.T if transpose else dense, rhs)
    np.testing.assert_allclose(x.array, expected[owned], atol=1e-11)


def is_own(ksp):
    return ksp.getPC().getPythonContext().is_own


@pytest.fixture(params=["single", "double"])
def precision(request, monkeypatch):
    """So small a matrix would always be factored in double."""
    costs = (0.0, 1.0) if request.param == "single" else (1.0, 0.0)
    monkeypatch.setattr(direct.DirectSolver, "_costs", lambda *_: costs)


def test_it_follows_the_matrix_and_solves_with_its_transpose(precision):
    with ksp_for(matrix := sparse(convection())) as ksp:
        for seed in range(3):
            fill(matrix, dense := convection(seed=seed))
            assert_solves(ksp, dense)
            assert_solves(ksp, dense, transpose=True)
            assert is_own(ksp) == IS_REAL
        ksp.reset()
        ksp.setOperators(sparse(convection(7)))
        assert_solves(ksp, convection(7))


def test_a_reused_factor_is_that_of_the_old_matrix(precision):
    with ksp_for(matrix := sparse(convection())) as ksp:
        ksp.setUp()
        ksp.getPC().setReusePreconditioner(True)
        fill(matrix, convection(seed=1))
        assert_solves(ksp, convection())


@pytest.mark.parametrize(
    ("kind", "options"), [("baij", {}), ("aij", {"fused": False}), ("aij", {"own_factor": 0})]
)
def test_petsc_serves_where_ours_does_not(kind, options):
    with ksp_for(sparse(convection(), kind), **options) as ksp:
        assert_solves(ksp, convection())
        assert_solves(ksp, convection(), transpose=True)
        assert not is_own(ksp)


def test_a_singular_matrix_gets_petscs_verdict_and_the_next_is_solved():
    singular = convection()
    singular[5] *= 1e-320  # so that its entries are stored
    with ksp_for(matrix := sparse(singular)) as ksp:
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRows([5], 0.0)
        ksp.solve(*matrix.createVecs())
        assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
        fill(matrix, convection())
        assert_solves(ksp, convection())


@pytest.mark.real
def test_compiled_code_is_loaded_only_once_there_has_been_enough_work():
    with ksp_for(sparse(convection())) as ksp:
        ksp.setUp()  # so that it is in the cache
    with ksp_for(matrix := sparse(convection()), reproducible=False) as ksp:
        served = []
        for _ in range(200):
            matrix.stateIncrease()
            ksp.getPC().setUp()
            served.append(is_own(ksp))
        assert served == sorted(served) and served[-1] and not served[0]
        assert_solves(ksp, convection())


def test_it_takes_keywords_and_refuses_a_misspelt_one():
    with pytest.raises(TypeError, match="did you mean 'own_factor'"):
        dolfinx_aa.Factor(ownfactor=False)


@pytest.mark.real
@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from([0.0, 0.3]), st.integers(4, 14))
def test_any_part_is_solved_in_the_order_of_the_whole(seed, wind, n):
    dense, generator = convection(n, seed, wind), np.random.default_rng(seed)
    whole, solver = sparse(dense), direct.DirectSolver(Collective(COMM))
    begin, end = whole.getOwnershipRange()
    solver.plan(whole)
    plans = list(fronts._plans)
    for share in (0.5, 0.03, 1.0, 0.9, "the first rows"):
        draws = generator.uniform(size=n * n)
        is_kept = np.arange(n * n) < n if isinstance(share, str) else draws <= share
        is_kept[0] = True
        rows = np.flatnonzero(is_kept[begin:end])
        indices = PETSc.IS().createGeneral((rows + begin).astype(PETSc.IntType), COMM)
        solver.set_up(whole.createSubMatrix(indices, indices), direct.Part(whole, rows))
        for matrix, transpose in ((dense, False), (dense.T, True)):
            expected = np.zeros(n * n)
            expected[is_kept] = np.linalg.solve(matrix[is_kept][:, is_kept], draws[is_kept])
            found = solver.solve(draws[begin:end][rows], transpose)
            np.testing.assert_allclose(found, expected[begin:end][rows], atol=1e-12)
    assert fronts._plans == plans
