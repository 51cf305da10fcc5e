"""Fused kernels take the stock kernel's side of every threshold, to the last bit."""

import random

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_aa.codegen.tracer import Trace
from dolfinx_aa.codegen.vector import VectorAssembler, agreed_integrals
from support.assembly import RANKS, random_function, warped
from support.problems import constant

pytestmark = pytest.mark.real

# Each turns non-zero or non-finite once, as w rises from 0 through the positive value e.
THRESHOLDS = [
    lambda e, w: ufl.conditional(e < w, 1.0, 0.0),
    lambda e, w: ufl.conditional(w / e >= 1, 1.0, 0.0),
    lambda e, w: abs(1 - ufl.sign(e - w)),
    lambda e, w: ufl.max_value(w - e, 0),
    lambda e, w: ufl.min_value(1 - w / e, 0),
    lambda e, w: ufl.sqrt(e - w),
    lambda e, w: (1 - w / e) ** 1.5,
    lambda e, w: (1 - w / e) ** constant(w.ufl_operands[0].function_space.mesh, 0.7),
    lambda e, w: ufl.ln(e - w),
    lambda e, w: ufl.acos(w / e),
    lambda e, w: 1 / (abs(e - w) + (e - w)),
]
# Each keeps positive values positive.
OPERATIONS = [
    lambda a, b: a * b + 0.1,
    lambda a, b: a / b,
    lambda a, b: a / 0.7 + 0.3 * b,
    lambda a, b: a**3 + b**2,
    lambda a, b: a**-1 + b**1.5,
    lambda a, b: ufl.exp(-a) + ufl.ln(1 + b),
    lambda a, b: (2 + ufl.sin(a)) * ufl.sqrt(b),
]


def both(form):
    """Functions that assemble with the stock kernel and with the fused one."""
    form = fem.form(form, jit_options={"cffi_extra_compile_args": ["-O2", "-g0"]})  # as users do
    assembler = VectorAssembler(RANKS, form)
    assert assembler.kernels and not assembler.notes, assembler.notes

    def fused():
        out = np.zeros_like(stock())
        assembler.add_to(out)
        return out

    def stock():
        return fem.assemble_vector(form).array

    return stock, fused


@pytest.mark.parametrize(
    ("cell", "degree", "rule"), [("triangle", 2, 3), ("quadrilateral", 1, 2), ("tetrahedron", 1, 1)]
)
def test_generated_forms_change_sides_at_the_same_number(cell, degree, rule):
    domain, draw, shape = warped(cell), random.Random(cell), (len(THRESHOLDS),)
    u = random_function(fem.functionspace(domain, ("P", degree, shape)))
    W = fem.functionspace(domain, ("DG", 0, shape))
    w, v = fem.Function(W), ufl.TestFunction(W)

    def expression(k, depth):
        """Of component k alone, so that no threshold is exact for the sake of another."""
        if depth:
            return draw.choice(OPERATIONS)(expression(k, depth - 1), expression(k, 0))
        x = ufl.SpatialCoordinate(domain)
        return draw.choice([u[k], 1 + u[k].dx(0) ** 2 / 49, u[k] + x[0] * constant(domain, 0.3)])

    terms = (threshold(expression(k, 2), w[k]) * v[k] for k, threshold in enumerate(THRESHOLDS))
    stock, fused = both(sum(terms) * ufl.dx(degree=rule))

    def sides(assemble, values):
        w.x.array[:] = values
        out = assemble()
        return np.isfinite(out) * (1 + (out == 0))

    # Bisection on the bits finds the two neighbouring numbers between which stock changes sides.
    low, high = (np.full(w.x.array.size, end).view(np.int64) for end in (1e-9, 1e9))
    start = sides(stock, low.view(float))
    for _ in range(63):
        middle = low + (high - low) // 2
        is_below = sides(stock, middle.view(float)) == start
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    below, above = sides(stock, low.view(float)), sides(stock, high.view(float))
    assert (below != above)[: W.dofmap.index_map.size_local * len(THRESHOLDS)].all()
    np.testing.assert_array_equal(sides(fused, low.view(float)), below)
    np.testing.assert_array_equal(sides(fused, high.view(float)), above)


def test_a_heater_goes_off_on_time_and_a_saturated_medium_is_finite():
    V = fem.functionspace(warped("triangle"), ("DG", 0, (3,)))
    s, v = fem.Function(V), ufl.TestFunction(V)
    t, limit = constant(V.mesh, 1.0), constant(V.mesh, 1.0)
    terms = ufl.conditional(t / limit < 1, 1.0, 0.0), (1 - s[1] / limit) ** 2.5, ufl.atan2(s[2], -t)
    stock, fused = both(ufl.inner(ufl.as_vector(terms), v) * ufl.dx)
    for value in np.arange(1, 200) / 2:
        t.value = limit.value = s.x.array[:] = value
        s.x.array[2::3] = -0.0
        np.testing.assert_allclose(fused(), stock(), rtol=1e-14, atol=0)


def test_values_that_stay_clear_of_a_threshold_are_left_free():
    V = fem.functionspace(warped("quadrilateral"), ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    steepness = ufl.inner(ufl.grad(u), ufl.grad(u))
    smooth = 1 / ufl.sqrt(1 + steepness) + ufl.ln(1 + ufl.exp(u)) + 2.0**u + u**3
    (integral,) = agreed_integrals(RANKS, fem.form(smooth * v * ufl.dx(degree=2)))
    assert not {"add", "mul", "div"} & {node.op for node in Trace(integral.body).graph.nodes}
