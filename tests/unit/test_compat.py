"""Forms that cannot be fused, stacks that we do not know, and faults on one rank alone."""

import os
import platform
import shlex
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx

from dolfinx_aa import compat
from dolfinx_aa.codegen import vector
from dolfinx_aa.jit import Unsupported, compiler
from dolfinx_aa.jit.native import Native
from support.assembly import RANKS, check_vector, random_function, warped

real = pytest.mark.real


def test_a_newer_dolfinx_warns_once_and_is_accepted():
    with pytest.warns(UserWarning, match=r"tested up to DOLFINx 0\.11.*0\.12\.0") as caught:
        assert compat.require_supported("0.12.0.dev0") == (0, 12)
    assert len(caught) == 1


@real
def test_an_unknown_inner_interface_leaves_the_form_to_stock(monkeypatch):
    V = fem.functionspace(warped("triangle"), ("P", 1))
    monkeypatch.setattr(compat, "geometry_dofmap", lambda mesh: mesh.geometry.renamed)
    check_vector(random_function(V) ** 2 * ufl.TestFunction(V) * dx, stock_because="as expected")


@real
@pytest.mark.parametrize(("name", "dim", "kind"), [("dP", 0, "vertex"), ("dr", 1, "ridge")])
def test_vertex_and_ridge_integrals(name, dim, kind):
    if kind not in compat.INTEGRAL_KINDS:
        pytest.skip(f"this DOLFINx has no {kind} integrals")
    domain = warped("tetrahedron")
    found = np.sort(mesh.locate_entities(domain, dim, lambda x: np.isclose(x[0], 0)))
    domain.topology.create_connectivity(dim, 3), domain.topology.create_connectivity(3, dim)
    where = ufl.Measure(name, domain, subdomain_data=mesh.meshtags(domain, dim, found, 1))
    V = fem.functionspace(domain, ("P", 1))
    u, v = random_function(V), ufl.TestFunction(V)
    check_vector(u * v * dx + u**2 * v * where(1), stock_because=kind)


@real
@pytest.mark.parametrize("has_stock_part", [False, True])
def test_more_coefficients_than_eight_bits_count(monkeypatch, has_stock_part):
    monkeypatch.setattr(vector, "_CHECKED_ENTRIES", 0)
    monkeypatch.setattr(vector, "_FEWEST_CHECKED", 4)
    V = fem.functionspace(warped("tetrahedron"), ("DG", 0))
    history, v = [random_function(V, seed) for seed in range(130)], ufl.TestFunction(V)
    form = sum(sum(history[k::10]) for k in range(10)) * v * dx
    if has_stock_part:
        form += random_function(fem.functionspace(V.mesh, ("N1curl", 2)))[0] * v * ufl.ds
    check_vector(form, stock_because="too many coefficients" if has_stock_part else None)


@real
def test_symmetric_global_and_submesh_spaces():
    domain = warped("triangle")
    S = fem.functionspace(
        domain, basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    )
    stress = random_function(S)
    check_vector(ufl.inner(stress * stress, ufl.TestFunction(S)) * dx)
    if compat.VERSION < (0, 11):
        return
    R = fem.functionspace(domain, basix.ufl.real_element("triangle", ()))
    check_vector(random_function(R) * stress[0, 1] * ufl.TestFunction(R) * dx)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 2)
    part, entity_map, *_ = mesh.create_submesh(domain, 2, cells)
    outside = random_function(fem.functionspace(part, ("P", 1)))
    form = outside * ufl.TestFunction(S)[0, 0] * dx(domain)
    check_vector(form, entity_maps=[entity_map])


@real
def test_an_integral_with_entities_on_one_rank_or_none():
    domain = warped("triangle")
    cells = np.arange(int(RANKS.rank == 0), dtype=np.int32)
    tagged = dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))
    V = fem.functionspace(domain, ("P", 1))
    u, v = random_function(V), ufl.TestFunction(V)
    assert len(check_vector(u * v * tagged(1) + u**2 * v * tagged(2)).kernels) == 2


@real
def test_a_damaged_source_on_one_rank_sends_all_to_stock(monkeypatch):
    if RANKS.rank == RANKS.size - 1:
        monkeypatch.setattr("dolfinx_aa.codegen.source._kernel_bodies", lambda _: "".index("}"))
    V = fem.functionspace(warped("triangle"), ("P", 1))
    check_vector(random_function(V) ** 2 * ufl.TestFunction(V) * dx, stock_because="ValueError")


@pytest.fixture
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(tmp_path / f"rank{RANKS.rank}"))
    monkeypatch.setattr(compiler, "_loaded", {})


def test_a_fault_on_the_rank_that_generates_code_reaches_all(own_cache):
    with pytest.raises(Unsupported, match="ZeroDivisionError"):
        compiler.load(RANKS, "faulty", lambda: str(1 / 0))


def test_a_kernel_that_only_one_rank_has_cached(own_cache):
    source = "int answer(void) { return 42; }"
    if RANKS.rank == 0:
        compiler.load(type(RANKS)(None), source, lambda: source)
    assert compiler.load(RANKS, source, lambda: source).answer() == 42


@real
@pytest.mark.parametrize(
    ("refused", "remarks"),
    [("=native", ["baseline instruction set", "not vectorised"]), ("-lmvec", ["not vectorised"])],
)
def test_a_step_down_is_remarked_on(own_cache, monkeypatch, refused, remarks):
    fussy = f'case "$*" in *{refused}*) echo "error: no" >&2; exit 1;; esac; exec "$0" "$@"'
    monkeypatch.setenv("DOLFINX_AA_CC", f"sh -c {shlex.quote(fussy)} {os.environ.get('CC', 'cc')}")
    V = fem.functionspace(warped("triangle"), ("P", 1))
    form = ufl.exp(random_function(V)) * ufl.TestFunction(V) * dx
    for _ in ("compiled", "cached"):
        found = check_vector(form).remarks
        assert len(found) == len(remarks) and all(map(str.count, found, remarks)), found
        compiler._loaded.clear()


@real
@pytest.mark.skipif(
    platform.libc_ver(sys.executable)[0] != "glibc" or "avx2" not in compiler.processor(),
    reason="vector math needs AVX2 and glibc",
)
def test_a_full_build_has_no_remark():
    V = fem.functionspace(warped("triangle"), ("P", 1))
    assert check_vector(ufl.exp(random_function(V)) * ufl.TestFunction(V) * dx).remarks == []


@pytest.mark.parametrize("writeable", [True, False])
def test_c_code_is_not_given_an_array_with_gaps(writeable):
    keys = np.zeros(8, np.int32)[::2]
    keys.flags.writeable = writeable
    with pytest.raises(ValueError, match="contiguous"):
        Native(RANKS).buckets(keys, 1)
