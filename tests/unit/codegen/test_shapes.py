"""Kernels with the same meaning and other loops, against the stock assembler on the originals."""

import re
from functools import partial

import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_aa.codegen import source
from dolfinx_aa.codegen.emitter import Access, Signature, emit
from dolfinx_aa.codegen.indices import Irregular
from dolfinx_aa.codegen.interpreter import Interpreter
from dolfinx_aa.codegen.syntax import Syntax
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.jit import Unsupported
from support import next_ffcx
from support.assembly import check_matrix, check_vector, random_function, warped
from support.problems import taylor_hood

pytestmark = pytest.mark.real
NODES = Access(1, 3, 2)


def forms():
    V = fem.functionspace(warped("triangle"), ("P", 1, (2,)))
    u, v = random_function(V), ufl.TestFunction(V)
    flux = ufl.exp(u[0] * u[1]) * ufl.grad(u)
    F = (ufl.inner(flux, ufl.grad(v)) + u[0] * v[1]) * ufl.dx(degree=4)
    return F, ufl.derivative(F, u)


@pytest.fixture(scope="module")
def bodies():
    F, J = (source.integrals_of(fem.form(form))[0].body for form in forms())
    return {"vector": F, "diagonal": J, "jacobian": J}


def work(body, target):
    trial = NODES if target == "jacobian" else None
    text = emit(body, Signature(target, NODES, Access(0, 3, 3), (NODES,), trial))
    return int(re.search(r"work = (\d+)", text)[1]), text.count("\n")


@pytest.mark.parametrize("shape", ["tiles with one point left", "points innermost", "lagged"])
def test_they_are_fused(monkeypatch, shape):
    rewrite, stock = next_ffcx.REGULAR.get(shape, next_ffcx.lagged), source._kernel_bodies
    monkeypatch.setattr(source, "_kernel_bodies", lambda path: list(map(rewrite, stock(path))))
    F, J = forms()
    check_vector(F)
    check_matrix(J, [])


def test_blocks_of_several_sizes_are_fused_as_the_next_ffcx_writes_them(monkeypatch):
    rewrite, stock = partial(next_ffcx.as_merged, tile=3), source._kernel_bodies
    monkeypatch.setattr(source, "_kernel_bodies", lambda path: list(map(rewrite, stock(path))))
    case = taylor_hood()
    case.u.x.array[:] = random_function(case.u.function_space).x.array
    check_matrix(ufl.derivative(case.F, case.u, ufl.TrialFunction(case.u.function_space)), [])


@pytest.mark.parametrize("shape", next_ffcx.REGULAR)
def test_their_code_is_no_slower_and_no_longer(bodies, shape):
    assert next_ffcx.REGULAR[shape](bodies["jacobian"]) != bodies["jacobian"]
    for target in ("vector", "jacobian"):
        before = work(bodies[target], target)
        assert work(next_ffcx.REGULAR[shape](bodies[target]), target) == pytest.approx(before, 0.1)


@settings(max_examples=6)
@given(st.integers(1, 7), st.sampled_from([next_ffcx.tiled, next_ffcx.strided]))
def test_tiles_of_any_size_leave_no_trace(bodies, tile, rewrite):
    plain, tiled = Trace(bodies["vector"]), Trace(rewrite(bodies["vector"], tile))
    assert (tiled.graph.nodes, tiled.entries) == (plain.graph.nodes, plain.entries)


TABLES = "static const double weights[3] = {1, 2, 4}; static const double T[1][2] = {{3, 5}};"
POINTS, DOFS = "for (int q = 0; q < 3; ++q)", "for (int i = 0; i < 2; ++i)"


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        (f"double s = 0; {POINTS} {{ s += weights[q]; A[0] += s; }}", [11]),
        (f"double s = 1; {POINTS} {{ A[0] += s; s = weights[q]; }}", [4]),
        (f"double s = 1; {POINTS} s *= weights[q]; A[0] += s;", [8]),
        (f"double s; {POINTS} s = weights[q]; A[0] += s;", [4]),
        (f"double s = 0; {POINTS} s += weights[q]; A[0] += s * s;", [49]),
        (f"double s = 0; {POINTS} s += weights[q]; {POINTS} A[0] += s * weights[q];", [49]),
        (f"double f[3]; {POINTS} f[q] = weights[q]; A[0] += f[1];", [2]),
        (f"double f[4] = {{7}}; {POINTS} {{ f[q + 1] = weights[q]; A[0] += f[q]; }}", [10]),
        ("for (int q = 1; q < 3; ++q) A[0] += weights[q];", [6]),
        (f"{POINTS} A[q] += weights[q];", [1, 2, 4]),
        (f"double s = 0; {DOFS} s += T[0][i]; {DOFS} A[i] += s;", [8, 8]),
        (f"double t[2]; {DOFS} t[i] = T[0][i]; {DOFS} A[i] += t[1 - i];", [5, 3]),
    ],
)
def test_passes_that_depend_on_each_other_are_unrolled(statements, expected):
    body = f"{{ {TABLES} {statements} }}"
    with pytest.raises(Irregular):
        list(Interpreter(Syntax(body), True, True, 1).terms())
    trace = Trace(body)
    assert [trace.graph.value(node) for node in trace.entries.values()] == expected


@pytest.mark.parametrize("statement", ["other.tabulate_tensor(A, w);", "while (w[0]) A[0] += 1;"])
def test_unknown_c_is_refused(statement):
    with pytest.raises(Unsupported, match="the kernel holds"):
        Trace(f"{{ {statement} }}")
