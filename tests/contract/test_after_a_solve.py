"""What a script reads after a solve: the matrix, the preconditioner, the residual and the KSP."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.problem import late_jacobian, mat_trap
from dolfinx_aa.trace import Phase
from support import problems
from support.drivers import march, needs_snes_problem
from support.scripts import ByClass, ByNewtonSolver, distance, each_class, each_script

pytestmark = [pytest.mark.real, pytest.mark.usefixtures("large")]
COMM = MPI.COMM_WORLD


def assembled(problem, form=None):
    form = fem.form(ufl.derivative(problem.F, problem.u) if form is None else form)
    matrix = fem.petsc.assemble_matrix(form, bcs=problem.bcs)
    matrix.assemble()
    return matrix


def probe(matrix):
    vector = matrix.createVecRight()
    vector.array[:] = np.cos(np.arange(*vector.getOwnershipRange()))
    return vector


def product(matrix):
    return (matrix * probe(matrix)).array


def identity_like(matrix):
    identity = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=1)
    identity.assemble()
    identity.shift(1.0)
    return identity


def by_own_ksp(matrix):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-13)
    ksp.solve(probe(matrix), x := probe(matrix))
    return x.array


READS = {
    "product": product,
    "norm": lambda matrix: [matrix.norm()],
    "diagonal": lambda matrix: matrix.getDiagonal().array,
    "copy": lambda matrix: product(matrix.copy()),
    "entries": lambda matrix: matrix.getValuesCSR()[2],
    "transpose": lambda matrix: product(matrix.transpose(PETSc.Mat())),
    "another KSP": by_own_ksp,
    "a sum": lambda matrix: product(identity_like(matrix) + matrix),
}


@each_script
def test_the_matrix_is_the_jacobian_at_the_answer_however_it_is_read(way):
    script = way(problem := problems.transport(), ours=True)
    matrix, reads = script.A, iter(READS.values())  # taken once, before any solve

    def solve():
        script.solve()
        read = next(reads)
        assert distance(read(matrix), read(assembled(problem))) < 1e-11
        return script.result

    problem.steps = len(READS)
    assert march(problem, solve)[-1].trace.phases[-1] is Phase.ACCELERATED


@each_script
@pytest.mark.parametrize("pc", ["lu", "jacobi", "bjacobi", "asm", "gamg"])
def test_the_ksp_solves_with_it_and_with_its_transpose(way, pc):
    options = {} if pc == "lu" else {"ksp_type": "gmres", "pc_type": pc, "ksp_rtol": 1e-12}
    options["mg_levels_pc_type"] = "jacobi"
    script = way(problem := problems.transport(), True, options)

    def solve():
        script.solve()
        matrix, rhs = assembled(problem), probe(assembled(problem))
        x, image = rhs.duplicate(), rhs.duplicate()
        script.ksp.solveTranspose(rhs, x)
        matrix.multTranspose(x, image)
        assert distance(image.array, rhs.array) < 1e-9
        script.ksp.solve(rhs, x)
        assert distance((matrix * x).array, rhs.array) < 1e-9

    march(problem, solve)


@each_class
def test_even_a_product_of_matrices_finds_it_there(way):
    script = way(problem := problems.transport(), ours=True)

    def solve():
        script.solve()
        matrix, expected = script.A, assembled(problem)
        return distance(product(matrix * expected), product(expected * expected))

    assert max(march(problem, solve)) < 1e-11


@each_script
def test_so_is_the_preconditioner_and_the_residual(way):
    problem = problems.transport()
    form = problems.picard_matrix(problem)
    script = way(problem, True, {"ksp_type": "gmres", "ksp_rtol": 1e-10}, P=form)

    def solve():
        script.solve()
        assert distance(product(script.P), product(assembled(problem, form))) < 1e-7
        assert script.b.norm() == pytest.approx(script.result.residual_norms[-1])

    march(problem, solve)


@each_script
def test_data_that_change_before_the_script_looks_do_not_reach_the_matrix(way):
    script = way(problem := problems.transport(), ours=True)
    march(problem, script.solve)
    expected = product(assembled(problem))
    dt = 1.0 if compat.VERSION >= (0, 10) else float(problem.dt.value)
    problem.dt.value, problem.u.x.array[:] = dt, 7.0
    assert distance(product(script.A), expected) < 1e-11
    assert problem.dt.value == dt and (problem.u.x.array == 7.0).all()


@pytest.mark.serial
@pytest.mark.skipif(compat.VERSION >= (0, 10), reason="its forms show their Constants")
def test_a_constant_that_cannot_be_put_back_gets_one_warning():
    script = ByNewtonSolver(problem := problems.transport(), ours=True)
    march(problem, script.solve)
    problem.dt.value *= 1.1
    with pytest.warns(UserWarning, match="Constant that has changed"):
        script.A.norm()
    march(problem, script.solve)
    expected, problem.dt.value = product(assembled(problem)), 1.0
    assert distance(product(script.A), expected) < 1e-7


@each_script
def test_a_script_that_never_looks_pays_for_no_assembly(way, monkeypatch, dear_jacobians):
    assert mat_trap.is_available()
    sprung = []
    monkeypatch.setattr(mat_trap.MatTrap, "spring", lambda trap: sprung.append(trap))
    script = way(problem := problems.transport(), ours=True)
    results = march(problem, lambda: script.solve() and script.result)
    assert not sprung and sum(each.jacobian_assemblies for each in results) < len(results)


@each_script
def test_without_the_trap_it_is_assembled_after_every_solve(way, monkeypatch):
    monkeypatch.setattr(mat_trap, "is_available", lambda: False)
    script = way(problem := problems.transport(), ours=True)
    march(problem, script.solve)
    assert distance(product(script.A), product(assembled(problem))) < 1e-11


@needs_snes_problem
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks_are_at_the_answer_too(kind):
    import dolfinx_aa

    products = []
    for Problem in (fem.petsc.NonlinearProblem, dolfinx_aa.NonlinearProblem):
        F, unknowns, old, given = problems.blocked_flow()
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-12}
        given |= {"petsc_options_prefix": "blocks_", "petsc_options": options, "kind": kind}
        problem = Problem(F, unknowns, **given)
        for _ in range(4):
            old.x.array[:] = unknowns[0].x.array
            problem.solve()
        block = problem.A.getNestSubMatrix(0, 0) if kind == "nest" else problem.A
        products.append(product(block))
    assert distance(*products) < 1e-6


@needs_snes_problem
@pytest.mark.skipif(COMM.size == 1, reason="it needs a second rank")
def test_one_rank_that_reads_alone_is_warned_once_and_never_hangs(monkeypatch):
    monkeypatch.setattr(late_jacobian, "PATIENCE", 0.3)
    script = ByClass(problem := problems.transport(), ours=True)
    matrix = script.A
    march(problem, script.solve)
    if COMM.rank == 0:
        with pytest.warns(UserWarning, match="not all ranks"):
            matrix.getRow(0)
    problem.steps = 1
    march(problem, script.solve)
    expected = assembled(problem)
    row = script.A.getRow(5)[1] - expected.getRow(5)[1] if COMM.rank == 0 else np.zeros(1)
    assert COMM.bcast(np.abs(row).max()) < 1e-11


@each_class
@pytest.mark.skipif(COMM.size == 1, reason="it needs a second rank")
def test_one_rank_may_ask_for_its_size_before_all_use_it(way, monkeypatch):
    monkeypatch.setattr(late_jacobian, "PATIENCE", 2.0)
    script = way(problem := problems.transport(), ours=True)

    def solve():
        script.solve()
        assert COMM.bcast(COMM.rank == 0 and script.A.getSize()) == (23**2, 23**2)
        assert distance(product(script.A), product(assembled(problem))) < 1e-11

    march(problem, solve)
