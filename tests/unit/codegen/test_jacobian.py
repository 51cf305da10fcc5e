"""Fused assembly into PETSc's matrices, against DOLFINx's own."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

from dolfinx_aa import compat
from dolfinx_aa.problem.assemblers import FormJacobian
from support.assembly import (
    RANKS,
    check_matrix,
    clamp,
    random_function,
    require_equal,
    warped,
)
from support.problems import all_to_first_rank, constant, mixed_space, square

pytestmark = pytest.mark.real
needs_blocks = pytest.mark.skipif(compat.VERSION < (0, 10), reason="blocks have another interface")


@pytest.mark.parametrize(("n", "is_fused"), [(8, False), (200, True)])
def test_a_first_assembly_is_fused_only_on_a_large_mesh(n, is_fused):
    V = fem.functionspace(square(n), ("P", 1))
    u, bcs = random_function(V), [clamp(V)]
    form = fem.form(ufl.derivative((1 + u**2) * inner(grad(u), grad(ufl.TestFunction(V))) * dx, u))
    jacobian, actual = FormJacobian(RANKS, [[form]]), fem.petsc.create_matrix(form)
    assert jacobian.assemble(actual, bcs) == is_fused
    assert is_fused or jacobian.assemble(actual, bcs)
    expected = fem.petsc.assemble_matrix(form, bcs=bcs)
    expected.assemble()
    require_equal(actual, expected)


@pytest.mark.parametrize("cell", ["tetrahedron", "quadrilateral"])
def test_hyperelasticity_with_changing_conditions(cell):
    domain = warped(cell)
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("P", 2, (dim,)))
    u, v = random_function(V), ufl.TestFunction(V)
    F = ufl.Identity(dim) + constant(domain, 0.01) * grad(u)
    energy = (inner(F, F) + ufl.ln(ufl.det(F)) ** 2) * dx(degree=2)
    residual = ufl.derivative(energy, u, v) + u[0] * u[1] * v[0] * ufl.ds(degree=2)
    check_matrix(ufl.derivative(residual, u), [clamp(V)], [], [clamp(V, 1.0), clamp(V), clamp(V)])


def test_mixed_space_with_two_rules_and_interior_facets():
    W = mixed_space(warped("triangle"), (2, (2,)), (1, ()))
    w = random_function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    residual = (inner(grad(u) * u, v) + inner(grad(u), grad(v)) - p * ufl.div(v)) * dx
    residual += (q * ufl.div(u) + ufl.exp(p) * inner(grad(p), grad(q))) * dx(degree=2)
    residual += ufl.avg(p) * inner(ufl.jump(grad(p)), ufl.jump(grad(q))) * ufl.dS
    check_matrix(ufl.derivative(residual, w), [clamp(W)], [])


def two_fields():
    domain = warped("triangle")
    V, Q = fem.functionspace(domain, ("P", 1, (2,))), fem.functionspace(domain, ("DG", 0))
    u, p, v, q = random_function(V), random_function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    F = (inner(u, u) * inner(grad(u), grad(v)) + p**2 * ufl.div(v)) * dx, u[0] ** 2 * q * dx
    J = [[ufl.derivative(F[0], u), ufl.derivative(F[0], p)], [ufl.derivative(F[1], u), None]]
    return V, J


@needs_blocks
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks(kind):
    V, J = two_fields()
    check_matrix(J, [clamp(V)], [], kind=None if kind == "mpi" else kind)
    J[0][1] = ufl.ZeroBaseForm(J[0][1].arguments())
    J[1][1] = ufl.ZeroBaseForm((J[1][0].arguments()[0], J[0][1].arguments()[1]))
    check_matrix(J, [clamp(V)], kind=None if kind == "mpi" else kind)


def test_other_matrices():
    V, J = two_fields()
    assembler, first, second = check_matrix(J[0][0], [clamp(V)])
    second.scale(2.0)
    assert assembler.assemble(RANKS, second, [clamp(V)])
    require_equal(second, first)
    assert not assembler.assemble(RANKS, fem.petsc.create_matrix(fem.form(J[0][0]), "baij"), [])
    too_sparse = fem.petsc.create_matrix(fem.form(J[0][0]))
    too_sparse.setValue(0, 0, 1.0, PETSc.InsertMode.ADD)
    too_sparse.assemble()
    assert not assembler.assemble(RANKS, too_sparse, [])


@pytest.mark.parametrize("kind", ["sor", "pbjacobi", "bjacobi"])
def test_preconditioners_see_new_values(kind):
    V, J = two_fields()
    form, bcs = fem.form(J[0][0]), [clamp(V)]
    assembler, actual, expected = check_matrix(form, bcs)
    solvers = [PETSc.PC().create(RANKS.comm) for _ in range(2)]
    b, x = actual.createVecs()
    b.set(1.0)
    for solver, matrix in zip(solvers, (actual, expected), strict=True):
        solver.setType(kind)
        solver.setOperators(matrix)
        solver.apply(b, x)
    form._cpp_object.coefficients[0].x.array[:] *= 2
    assembler.assemble(RANKS, actual, bcs)
    expected.zeroEntries()
    fem.petsc.assemble_matrix(expected, form, bcs=bcs)
    expected.assemble()
    for solver, out in zip(solvers, (x, y := x.copy()), strict=True):
        solver.apply(b, out)
    np.testing.assert_allclose(x.array, y.array, rtol=1e-9)


def test_ranks_without_cells():
    nodes, cells = np.eye(3)[:, :2].copy(), np.arange(3)[None][: RANKS.rank == 0]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(
        RANKS.comm, cells, x=nodes[: 3 * len(cells)], e=element, partitioner=all_to_first_rank
    )
    V = fem.functionspace(domain, ("P", 1))
    form = random_function(V) * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    check_matrix(form, [clamp(V)], [])
