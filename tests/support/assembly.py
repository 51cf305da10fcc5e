"""Meshes and states for fused kernels, and their comparison with DOLFINx's assembler."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_aa.codegen.jacobian import MatrixAssembler
from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.collective import Collective
from support.problems import square

RANKS = Collective(MPI.COMM_WORLD)


def warped(cell):
    shared = mesh.GhostMode.shared_facet
    if cell == "interval":
        domain = mesh.create_unit_interval(MPI.COMM_WORLD, 9)
    elif cell in ("triangle", "quadrilateral"):
        domain = square(3, cell, ghost_mode=shared)
    else:
        domain = mesh.create_unit_cube(
            MPI.COMM_WORLD, 3, 1, 2, mesh.CellType[cell], ghost_mode=shared
        )
    x = domain.geometry.x
    x[:, 0] += 0.1 * x[:, 0] * (x[:, 0] + x[:, 1])
    return domain


def random_function(V, seed=0):
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(seed).uniform(0.3, 0.7, function.x.array.size)
    function.x.scatter_forward()
    return function


def check_vector(form, stock_because=None, **keywords):
    form = fem.form(form, **keywords)
    assembler = VectorAssembler(RANKS, form)
    assert (
        [stock_because in note for note in assembler.notes] == [True]
        if stock_because
        else not assembler.notes
    ), assembler.notes
    expected = fem.assemble_vector(form).array
    actual = np.zeros(len(expected))
    assembler.add_to(actual)
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-12 * np.abs(expected).max())
    return assembler


def clamp(V, side=0.0):
    domain = V.mesh
    dim = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(x[1], side))
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))


def require_equal(actual, expected):
    if actual.getType() == "nest":
        for place in np.ndindex(actual.getNestSize()):
            if block := expected.getNestSubMatrix(*place):
                require_equal(actual.getNestSubMatrix(*place), block)
        return
    (*pattern, values), (*wanted, stock) = actual.getValuesCSR(), expected.getValuesCSR()
    assert all(map(np.array_equal, pattern, wanted))
    np.testing.assert_allclose(values, stock, rtol=1e-11, atol=1e-13 * expected.norm())


def check_matrix(form, *lists_of_bcs, kind=None, **keywords):
    """Assemble one matrix again and again, at a new state and with each list of conditions."""
    form = fem.form(form, **keywords)
    blocks = form if isinstance(form, list) else [[form]]
    assembler = MatrixAssembler(RANKS, blocks)
    actual, expected = (fem.petsc.create_matrix(form, kind) for _ in range(2))
    for bcs in lists_of_bcs or ([], []):
        for w in blocks[0][0]._cpp_object.coefficients:
            w.x.array[:] *= 0.9
        state = actual.stateGet()
        assert assembler.assemble(RANKS, actual, bcs)
        assert actual.assembled and actual.stateGet() > state
        expected.zeroEntries()
        fem.petsc.assemble_matrix(expected, form, bcs=bcs)
        expected.assemble()
        require_equal(actual, expected)
    assert RANKS.total(assembler.work) > 0
    return assembler, actual, expected
