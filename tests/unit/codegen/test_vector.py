"""Fused assembly against DOLFINx's own."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

from dolfinx_aa.codegen import vector
from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.codegen.tables import with_fewer_columns
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.codegen.vector import VectorAssembler
from support.assembly import RANKS, check_vector, random_function, warped
from support.problems import all_to_first_rank, constant, mixed_space

pytestmark = pytest.mark.real


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_cells_facets_tags_and_other_spaces(cell):
    domain = warped(cell)
    dim = domain.topology.dim
    W = mixed_space(domain, (2 if dim < 3 else 1, (dim,)), (1, ()))
    (u, p), (v, q) = ufl.split(random_function(W)), ufl.TestFunctions(W)
    k = random_function(fem.functionspace(domain, ("DG", 0, (2,))), 1)
    c, x, n = (
        constant(domain, [[2, 3], [4, 5]]),
        ufl.SpatialCoordinate(domain),
        ufl.FacetNormal(domain),
    )

    def tagged(name, entity_dim):
        found = np.sort(mesh.locate_entities(domain, entity_dim, lambda x: x[0] < 0.4))
        domain.topology.create_connectivity(entity_dim, dim)
        tags = mesh.meshtags(domain, entity_dim, found, 5)
        return ufl.Measure(name, domain, subdomain_data=tags, metadata={"quadrature_degree": 2})

    cells, facets = tagged("dx", dim), tagged("ds", dim - 1)
    form = inner(k[1] * p * grad(u), grad(v)) * cells(degree=3)
    form += c[1, 0] * x[0] * p * q * cells(degree=1)
    form += p**2 * q * cells(5) + inner(u, n) * q * facets(5)
    form += ufl.jump(k[0] * p) * ufl.avg(q) * ufl.dS(degree=2)
    check_vector(form)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_linear_derivatives_are_read_from_one_column_a_dimension(cell):
    V = fem.functionspace(warped(cell), ("P", 2))
    u, v = random_function(V), ufl.TestFunction(V)
    form = ufl.exp(-inner(grad(u), grad(u)) / 99) * inner(grad(u), grad(v)) * dx(degree=8)
    check_vector(form)

    (integral,) = vector.agreed_integrals(RANKS, fem.form(form))
    trace = Trace(integral.body)
    entries = with_fewer_columns(trace.graph, trace.entries, trace.columns)
    read = [trace.graph.nodes[n] for n in trace.graph.needed_for(list(entries.values()))]
    assert sum(node.op == "table" and "_D" in node.data for node in read) == V.mesh.topology.dim


def test_all_math_functions():
    V = fem.functionspace(warped("triangle"), ("P", 3))
    u, c = random_function(V), constant(V.mesh, 1.5)
    names = ["sqrt", "exp", "ln", "cos", "sin", "tan", "acos", "asin", "atan"]
    names += ["cosh", "sinh", "tanh", "erf", "sign"]
    terms = [getattr(ufl, name)(0.2 + 0.5 * u) for name in names]
    terms += [abs(u - 0.5), ufl.atan2(u, 1 - u), ufl.bessel_J(1, u), ufl.bessel_Y(0, u + 1)]
    terms += [ufl.min_value(u, 0.5), ufl.max_value(u, 0.5), 2.0**u, u**u, u**c, u ** (c / 7)]
    terms += [u**-3, u**2.5, u**-0.5, u**0.3, 1 / u]
    either = ufl.Or(ufl.And(u > 0.4, u <= 0.6), ufl.Not(ufl.ne(c, 1.5)))
    terms.append(ufl.conditional(either, u, ufl.ln(u - 5)) + ufl.conditional(ufl.eq(c, 2), 1, u))
    check_vector(
        sum((i + 1) * term for i, term in enumerate(terms)) * ufl.TestFunction(V) * dx(degree=4)
    )


def test_hyperbolic_functions_keep_their_digits_at_every_size():
    names = "sinh", "cosh", "tanh"
    V = fem.functionspace(mesh.create_unit_interval(RANKS.comm, 512), ("DG", 0, (3,)))
    u, owned = fem.Function(V), V.dofmap.index_map.size_local
    sizes = np.append(np.geomspace(1e-200, 1e-3, 28), np.geomspace(1e-3, 700, 228))
    values = u.x.array.reshape(-1, 3)
    values[:] = np.resize(np.column_stack([sizes, -sizes]), (len(values), 1))
    terms = ufl.as_vector([getattr(ufl, name)(u[k]) for k, name in enumerate(names)])
    assembler = VectorAssembler(RANKS, fem.form(inner(terms, ufl.TestFunction(V)) * dx))
    out = np.zeros_like(values)
    assembler.add_to(out.ravel())
    assert assembler.kernels
    for k, name in enumerate(names):
        assert np.allclose(512 * out[:owned, k], getattr(np, name)(values[:owned, k]), 1e-14, 0)


UNARY = [
    ufl.sin,
    lambda a: abs(a - 0.25),
    lambda a: -a,
    lambda a: a**2,
    lambda a: ufl.exp(-(a**2)),
    lambda a: 1 / (2 + a**2),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a - 2 * b,
    ufl.max_value,
    lambda a, b: ufl.conditional(a > 0.4321, b, a),
]
EXPRESSIONS = st.recursive(
    st.integers(0, 5),
    lambda parts: (
        st.tuples(st.sampled_from(UNARY), parts) | st.tuples(st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=8,
)


@settings(max_examples=12)
@given(
    trees=st.tuples(EXPRESSIONS, EXPRESSIONS),
    cell=st.sampled_from(["triangle", "quadrilateral", "tetrahedron"]),
    degree=st.integers(1, 2),
    measure=st.sampled_from(["dx", "ds"]),
    rule=st.integers(1, 4),
)
def test_generated_forms(trees, cell, degree, measure, rule):
    V = fem.functionspace(warped(cell), ("P", degree))
    u, v = random_function(V), ufl.TestFunction(V)
    other = random_function(fem.functionspace(V.mesh, ("DG", 1)), 1)
    leaves = [
        u,
        u.dx(0),
        other,
        ufl.SpatialCoordinate(V.mesh)[1],
        constant(V.mesh, 0.7),
        other.dx(1),
    ]

    def build(tree):
        return leaves[tree] if isinstance(tree, int) else tree[0](*map(build, tree[1:]))

    integrand = (1 + build(trees[0])) * v + build(trees[1]) * v.dx(1)
    check_vector(integrand * ufl.Measure(measure, V.mesh, metadata={"quadrature_degree": rule}))


def test_curved_cells():
    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, -0.1]])
    cells = np.arange(6)[None][: MPI.COMM_WORLD.rank == 0]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(
        MPI.COMM_WORLD, cells, x=nodes[: 6 * len(cells)], e=element, partitioner=all_to_first_rank
    )
    V = fem.functionspace(domain, ("P", 2))
    form = fem.form(inner(grad(random_function(V)), grad(ufl.TestFunction(V))) * dx)
    assembler, actual = VectorAssembler(RANKS, form), np.zeros(6 * len(V.dofmap.list))
    assembler.add_to(actual)
    assert not assembler.notes
    np.testing.assert_allclose(actual, fem.assemble_vector(form).array, atol=1e-13)


def test_only_the_uncovered_integral_goes_to_the_stock_assembler():
    V = fem.functionspace(warped("tetrahedron"), ("P", 1))
    u, v, c = random_function(V), ufl.TestFunction(V), constant(V.mesh, 3.0)
    edge = random_function(fem.functionspace(V.mesh, ("N1curl", 2)))
    assembler = check_vector(
        u**2 * v * dx + c * edge[0] * u * v * ufl.ds, stock_because="DOF transformations"
    )
    assert len(assembler.kernels) == 1


def test_coefficient_on_quadrature_points():
    V = fem.functionspace(warped("triangle"), ("P", 1))
    points = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", (2,), degree=2))
    check_vector(inner(random_function(points), grad(ufl.TestFunction(V))) * dx(degree=2))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_values_propagate(value):
    V = fem.functionspace(warped("triangle"), ("P", 1))
    u, v = random_function(V), ufl.TestFunction(V)
    form = u**3 * v * dx + inner(grad(u), grad(v)) * dx
    assembler = check_vector(form)
    u.x.array[2] = value
    actual = np.zeros(u.x.array.size)
    assembler.add_to(actual)
    assert np.array_equal(
        np.isfinite(actual), np.isfinite(fem.assemble_vector(fem.form(form)).array)
    )


@pytest.mark.parametrize("shape", [(), (2,)])
def test_jacobian_and_its_diagonal(shape):
    V = fem.functionspace(warped("triangle"), ("P", 2, shape))
    u, v = random_function(V), ufl.TestFunction(V)
    residual = (1 + inner(u, u)) * inner(grad(u), grad(v)) * dx + inner(u, u) * inner(u, v) * ufl.ds
    form = fem.form(ufl.derivative(residual, u))
    x = random_function(V, 2)
    product = fem.assemble_vector(fem.form(ufl.derivative(residual, u, x))).array
    fused = FusedMatrix(RANKS, FusedForm(RANKS, form, "matrix"))
    stock, block = fem.assemble_matrix(form), V.dofmap.bs
    rows = np.repeat(np.arange(len(stock.indptr) - 1), np.diff(stock.indptr))
    on_diagonal = np.flatnonzero(stock.indices[: len(rows)] == rows)
    expected = stock.data.reshape(-1, block, block)[on_diagonal].diagonal(0, 1, 2).ravel()
    assert len(expected) >= V.dofmap.index_map.size_local * block
    fused.assemble()
    np.testing.assert_allclose(fused.diagonal()[: len(expected)], expected, rtol=1e-6)
    np.testing.assert_allclose(fused.times(x.x.array.astype(np.float32)), product, atol=1e-5)

    diagonal = np.zeros(x.x.array.size)
    FusedForm(RANKS, form, "diagonal").add_to(diagonal)
    np.testing.assert_allclose(diagonal[: len(expected)], expected)
