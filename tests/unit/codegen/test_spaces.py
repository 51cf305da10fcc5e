"""Fused residuals and Jacobians on submeshes, and on edge, face and large elements."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from dolfinx_aa import compat
from dolfinx_aa.codegen import emitter
from dolfinx_aa.codegen.jacobian import MatrixAssembler
from dolfinx_aa.jit import Unsupported, compiler
from support.assembly import (
    RANKS,
    check_matrix,
    check_vector,
    clamp,
    random_function,
    warped,
)
from support.problems import constant, mixed_space

pytestmark = pytest.mark.real


def check_both(residual, u, *lists_of_bcs, **keywords):
    check_vector(residual, **keywords)
    check_matrix(ufl.derivative(residual, u), *lists_of_bcs, **keywords)


def submesh(domain, dim, entities):
    """The mesh, and what `fem.form` takes as its entity maps."""
    part, to_parent = mesh.create_submesh(domain, dim, entities)[:2]
    if compat.VERSION >= (0, 10):
        return part, [to_parent]
    known = domain.topology.index_map(dim)
    from_parent = np.full(known.size_local + known.num_ghosts, -1, np.int32)
    from_parent[to_parent] = np.arange(len(to_parent))
    return part, {part: from_parent}


@pytest.mark.skipif(compat.VERSION < (0, 10), reason="it cannot skip a facet's missing side")
def test_two_submeshes_and_their_joint():
    domain = warped("triangle")
    every = np.arange(len(compat.geometry_dofmap(domain._cpp_object)), dtype=np.int32)
    side = (mesh.compute_midpoints(domain, 2, every)[:, 1] > 1 / 3).astype(np.int32)
    parts, maps = zip(*(submesh(domain, 2, every[side == k]) for k in range(2)), strict=True)
    maps = maps[0] + maps[1]
    V, Q = fem.functionspace(parts[0], ("P", 1, (2,))), fem.functionspace(parts[1], ("P", 2))
    a, b, v, q = random_function(V), random_function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    domain.topology.create_connectivity(1, 2)
    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 1 / 3))
    pairs = fem.compute_integration_domains(
        fem.IntegralType.interior_facet, domain.topology, facets
    ).reshape(-1, 4)
    pairs = np.where(side[pairs[:, :1]] == 0, pairs, pairs[:, [2, 3, 0, 1]])
    joint = ufl.Measure("dS", domain, subdomain_data=[(1, pairs.ravel())])(1)
    cells = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, every, side))
    leak = a[1]("+") ** 2 - b("-") ** 2
    F = [
        a[0] * inner(grad(a), grad(v)) * cells(0) + leak * v[0]("+") * joint,
        b**2 * q * cells(1) - leak * q("-") * joint,
    ]
    for residual in F:
        check_vector(residual, entity_maps=maps)
    J = [[ufl.derivative(f, w) for w in (a, b)] for f in F]
    check_matrix(J, [clamp(V), clamp(Q, 1.0)], [], entity_maps=maps)

    # DOLFINx reads zeros on the side that a submesh lacks, and writes nothing there.
    beyond = (1 + b("+")) * ufl.avg(b) * ufl.avg(q) * joint
    check_vector(beyond, entity_maps=maps)
    with pytest.raises(Unsupported, match="cells that its spaces lack"):
        MatrixAssembler(RANKS, [[fem.form(ufl.derivative(beyond, b), entity_maps=maps)]])


def test_a_space_on_the_boundary():
    domain = warped("tetrahedron")
    domain.topology.create_connectivity(2, 3)
    skin, maps = submesh(domain, 2, mesh.exterior_facet_indices(domain.topology))
    V, Q = fem.functionspace(domain, ("P", 1)), fem.functionspace(skin, ("P", 1))
    u, p = random_function(V), random_function(Q)
    check_both(u**2 * p * ufl.TestFunction(Q) * ufl.ds(domain), u, entity_maps=maps)


@pytest.mark.serial
@pytest.mark.skipif(compat.VERSION < (0, 11), reason="entity maps are made in another way")
def test_another_entity_map_is_refused_though_its_term_is_switched_off():
    domain, twin = warped("triangle"), warped("triangle")
    backwards = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)[::-1].copy()
    maps = [mesh.entity_map(domain.topology, twin.topology, 2, backwards)]
    V, source = fem.functionspace(domain, ("P", 1)), fem.functionspace(twin, ("DG", 0))
    integrand = 1 + constant(domain, 0.0) * random_function(source)
    form = integrand * ufl.TestFunction(V) * dx(domain)
    check_vector(form, stock_because="entity maps", entity_maps=maps)


def test_edge_elements():
    V = fem.functionspace(warped("tetrahedron"), ("N1curl", 1))
    u, v = random_function(V), ufl.TestFunction(V)
    residual = (inner(u, u) * inner(ufl.curl(u), ufl.curl(v)) + inner(u, v)) * dx(degree=2)
    check_both(residual, u, [clamp(V)])


def test_face_elements_in_a_mixed_space():
    domain = warped("triangle")
    parts = [basix.ufl.element(name, "triangle", k) for name, k in (("RT", 2), ("DG", 1))]
    w = random_function(W := fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    (flux, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    residual = (p * inner(flux, v) + q * ufl.div(flux)) * dx
    check_both(residual + inner(ufl.jump(flux), ufl.jump(v)) * ufl.dS, w)


def test_coefficient_on_quadrature_points():
    V = fem.functionspace(warped("triangle"), ("P", 1))
    points = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    u = random_function(V)
    check_both(random_function(points) * u**2 * ufl.TestFunction(V) * dx(degree=2), u)


def test_a_residual_that_is_too_large_to_unroll(monkeypatch, tmp_path):
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setitem(emitter._LARGEST_TENSOR, "vector", 10)
    W = mixed_space(warped("triangle"), (2, (2,)), (1, ()))
    (u, p), (v, q) = ufl.split(random_function(W)), ufl.TestFunctions(W)
    residual = (p * inner(grad(u), grad(v)) + q) * dx + inner(u, u) * q * ufl.ds
    assert all(kernel._scratch.size for kernel in check_vector(residual).kernels)
