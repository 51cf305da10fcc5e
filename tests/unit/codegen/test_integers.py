"""Integer and boolean expressions mean what they mean in C."""

import ctypes
import random

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_aa.codegen.emitter import Access, Signature, emit
from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.jit import Unsupported, compiler
from support.assembly import RANKS, check_matrix, check_vector, random_function, warped

pytestmark = pytest.mark.real


def test_all_that_ffcx_declares_as_int():
    V = fem.functionspace(warped("interval"), ("P", 1))
    u, x = random_function(V), ufl.SpatialCoordinate(V.mesh)[0]
    m, n = ufl.conditional(x < 0.5, 49, -7), ufl.conditional(ufl.Not(u > 0.5), 2, 3)
    terms = [m / 2, m / 49, 5 / n, m / n, m / 2.0, (m + 1) / (2 * n), abs(m) / 2, m * n / 4]
    terms += [ufl.min_value(m, n) / 2, ufl.max_value(m, 1) / n, ufl.max_value(m, 0.5) / 2]
    terms += [n**2 / 2, n**-1, n**0.5, 2**n / 3, m**n / 99, ufl.sqrt(n), ufl.exp(n), ufl.ln(n)]
    terms += [ufl.cos(n), ufl.atan2(m, n), ufl.conditional(ufl.eq(n / 2, 1), 1, 4) / 3]
    terms += [ufl.sign(m) / 2, ufl.atan2(n / -5, -u), u ** (n / 2), 3_000_000_000 * u / 1e9]
    residual = sum((1 + k / 7) * t for k, t in enumerate(terms)) * u * ufl.TestFunction(V)
    residual *= ufl.dx(degree=2)
    check_vector(residual)
    check_matrix(ufl.derivative(residual, u))


def generated_statements(draw, count):
    """Typed variables, each from w[0] or from earlier ones, in ways that C defines."""
    names = ["m", "n", "b"]
    lines = ["bool b = w[0] < 0.0;", "int m = b ? -7 : 5;", "int n = w[0] * w[0] > 1.0 ? 3 : 2;"]
    patterns = ["{} / n", "{} / -2", "{} / 2.0", "{} * {}", "-{}", "!{}", "{} - {}", "{} && {}"]
    patterns += ["{} < {}", "(b ? {} : {}) / 2", "(b ? {} : 1.5) / 2", "fabs({}) / n", "0.7 * {}"]
    patterns += ["fmin({}, {}) / 2", "pow(n, -1)", "pow({}, 2) / 3", "({} > 1) / 2", "-1 / n * {}"]
    for k in range(count):
        kind = draw.choice(["int", "int", "double", "bool"])
        operands = draw.choice(names), draw.choice(names[:3])
        lines.append(f"{kind} s{k} = {patterns[k % len(patterns)].format(*operands)};")
        if k % 5 == 0:
            lines.append(f"s{k} += 0.5 * m;")
        lines.append(f"A[{k}] += s{k} + s{k} / n;")
        names.append(f"s{k}")
    lines.append("A[0] += atan2(-1 / n, -1.0) + atan2(-b, -2.0) + atan2(m * b, -3.0);  // never -0")
    return "{\n" + "\n".join(lines) + "\n}"


def test_generated_statements_agree_with_the_c_compiler():
    count, inputs = 54, np.array([-2.0, -0.5, 0.5, 2.0])
    body = generated_statements(random.Random(0), count)
    signature = Signature("vector", Access(0, 1, count), Access(0, 1, 3), (Access(0, 1, 1),))
    source = f"""{emit(body, signature)}
        #include <stdbool.h>
        static void plain(double* A, const double* w) {body}
        void both(const double* w, double* expected, double* actual) {{
          const int32_t group[6] = {{0, 4}}, nodes[] = {{0, 1, 2, 3}}, *maps[] = {{nodes}};
          const double* arrays[] = {{0, w}};
          for (int e = 0; e < 4; ++e) plain(expected + e * {count}, w + e);
          assemble(1, group, maps, arrays, 0, 0, actual, 0, 0, 0);
        }}"""
    expected, actual = np.zeros((2, len(inputs), count))
    library = compiler.load(RANKS, source, lambda: source)
    library.both(*(ctypes.c_void_p(array.ctypes.data) for array in (inputs, expected, actual)))
    assert len(np.unique(expected)) > 20
    np.testing.assert_allclose(actual, expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("int s = b ? 210000000000 : 1;", "overflow"),
        ("double s = (n * 50000) * (n * 50000) / 2.0;", "overflow"),
        ("int s = pow(n, 40);", "overflow"),
        ("int s = 3 / (n - 1);", "undefined"),
        ("int s = sqrt(-n);", "undefined"),
        ("int s = w[0];", "not known"),
        ("double s = 600000000000000000000000 * w[0];", "too large"),
        ("float s = w[0];", "type float"),
    ],
)
def test_what_c_leaves_open_is_refused(statement, reason):
    with pytest.raises(Unsupported, match=reason):
        Trace(f"{{ bool b = w[0] > 0; int n = b ? 1 : 2; {statement} A[0] += s; }}")
