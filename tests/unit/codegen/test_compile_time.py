"""What keeps the compiler's time short: long kernels in pieces, and one kernel for many tags."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

from dolfinx_aa.codegen import pieces, source
from dolfinx_aa.codegen.emitter import Access, Signature, emit
from dolfinx_aa.codegen.factors import require_stock_tangent
from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.codegen.sharing import shared_kernels
from dolfinx_aa.jit import compiler
from support.assembly import RANKS, check_matrix, check_vector, random_function, warped
from support.problems import constant

pytestmark = pytest.mark.real


@pytest.fixture
def short_pieces(monkeypatch, tmp_path):
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(tmp_path / f"rank{RANKS.rank}"))
    monkeypatch.setattr(compiler, "_loaded", {})
    for name, value in {"_LONGEST_WHOLE": 0, "_PIECE": 9, "_SHORTEST_PIECE": 3}.items():
        monkeypatch.setattr(pieces, name, value)


def test_kernels_in_pieces_give_the_same(short_pieces):
    V = fem.functionspace(warped("triangle"), ("P", 1))
    u, v, k = random_function(V), ufl.TestFunction(V), constant(V.mesh, 1.5)
    steps = ufl.conditional(ufl.lt(u, 0.5), 3, 7) / ufl.conditional(ufl.lt(k, 2), 2, 1)
    F = ufl.exp(k * u) * steps * inner(grad(u), grad(v)) * ufl.dx(degree=2)
    F += u**3 * v * ufl.dx(degree=3) + k**2 * u**2 * v * ufl.ds
    check_vector(F)
    check_matrix(J := ufl.derivative(F, u), [])
    FusedMatrix(RANKS, FusedForm(RANKS, fem.form(J), "matrix"))  # which checks itself


@pytest.mark.parametrize("target", ["vector", "jacobian"])
def test_no_function_grows_with_the_kernel(target):
    chain = "".join(f"double s{k + 1} = sin(s{k}) + w[{k % 3}];" for k in range(2000))
    body = f"{{ double s0 = c[0]; {chain} A[0] += s2000; }}"
    nodes = Access(1, 3, 1)
    trial = nodes if target == "jacobian" else None
    text = emit(body, Signature(target, nodes, Access(0, 3, 3), (nodes,), trial))
    assert text.count("v_sin(") == 2000
    assert max(function.count("\n") for function in text.split("void ")) < 400
    assert "vd T[" in text and "T[9]" not in text  # the room for passing values is used again


def test_materials_share_a_kernel():
    domain = warped("triangle")
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, cells % 5), degree=2)
    V = fem.functionspace(domain, ("P", 1))
    u, v, dt = random_function(V), ufl.TestFunction(V), constant(domain, 0.1)
    exponents = 1.5, -2.5e-7, 3.0, 1.25
    F = u**2 * v * dx(4)
    for tag, exponent in enumerate(exponents):
        k = constant(domain, 2.0 + tag)
        F += ((tag + 2) * u / dt * v + k * u**exponent * inner(grad(u), grad(v))) * dx(tag)
    kernels = check_vector(F).kernels
    assert len(kernels) == 5 and len({id(kernel.library) for kernel in kernels}) == 2
    k.value = dt.value = 7.0
    check_vector(F)
    J = ufl.derivative(F, u)
    check_matrix(J, [])
    compiled = fem.form(J)
    shared = [each for each in source.integrals_of(compiled) if each.shared]
    assert len(shared) >= 3
    require_stock_tangent(RANKS, compiled, shared[-1])


def test_only_numbers_that_mean_the_same_are_shared():
    def shared(statement):
        return shared_kernels(tuple(f"{{ int n = 2; {statement.format(k)} }}" for k in (3, 4, 5)))

    assert [each.literals for each in shared("double s = {} / w[0];")] == [(3,), (4,), (5,)]
    assert [each.places for each in shared("double s = c[{}] * c[0];")] == [(3, 0), (4, 0), (5, 0)]
    for statement in (
        "double s = {} / n;",
        "double s = w[{}];",
        "static const double t[1] = {}.0;",
    ):
        assert shared(statement) == [None] * 3
