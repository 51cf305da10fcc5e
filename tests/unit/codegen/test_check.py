"""The check against the stock assembler finds hidden faults, and passes good kernels."""

import itertools
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import conditional, dx, grad, inner

from dolfinx_aa import compat
from dolfinx_aa.codegen import inputs, kernel, vector
from dolfinx_aa.codegen.check import require_agreement
from dolfinx_aa.codegen.jacobian import MatrixAssembler
from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.codegen.vector import VectorAssembler, agreed_integrals
from dolfinx_aa.jit import Unsupported
from support.assembly import RANKS, random_function, warped
from support.problems import constant

pytestmark = pytest.mark.real
TARGETS = ["vector", "jacobian", "diagonal", "matrix"]
MARK = 1.2345


def fuse(target, residual, u):
    """Set up one kind of kernel, which raises `Unsupported` if its check fails."""
    if target == "vector":
        if notes := VectorAssembler(RANKS, fem.form(residual)).notes:
            raise Unsupported(notes[0])
        return
    form = fem.form(ufl.derivative(residual, u))
    if target == "jacobian":
        MatrixAssembler(RANKS, [[form]])
    elif target == "diagonal":
        FusedForm(RANKS, form, target)
    else:
        FusedMatrix(RANKS, FusedForm(RANKS, form, target))


@pytest.fixture
def mistranslate(monkeypatch):
    """After a call, kernels are built from C text in which `MARK` is a tenth too large."""
    construct = kernel.Kernel.__init__

    def faulty(self, ranks, form, integral, target):
        body = integral.body.replace(str(MARK), str(1.1 * MARK))
        construct(self, ranks, form, integral._replace(body=body), target)

    return lambda: monkeypatch.setattr(kernel.Kernel, "__init__", faulty)


@pytest.mark.parametrize(
    ("target", "is_sampled"), [*((target, False) for target in TARGETS), ("vector", True)]
)
def test_a_fault_behind_a_zero_constant_is_caught(monkeypatch, mistranslate, target, is_sampled):
    if is_sampled:
        monkeypatch.setattr(vector, "_CHECKED_ENTRIES", 0)
        monkeypatch.setattr(vector, "_FEWEST_CHECKED", 4)
    V = fem.functionspace(warped("triangle"), ("P", 1))
    u, v, load = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 0.0)
    residual = (2e11 * inner(grad(u), grad(v)) + load * ufl.sin(MARK * u) * v) * dx(degree=2)
    fuse(target, residual, u)
    mistranslate()
    with pytest.raises(Unsupported, match="differed from the stock assembler"):
        fuse(target, residual, u)
    assert load.value == 0 and not u.x.array.any()


def test_a_fault_is_found_wherever_its_term_hides():
    """The stock kernel stands in for the fused one, with the constant of one term wrong."""
    V = fem.functionspace(warped("interval"), ("P", 1))
    u, f, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    values = 0, 0, 1, 1e-30, 1e30, 2, 1, 1.5, 9
    zero, other, theta, tiny, huge, power, mode, t, t_on = (constant(V.mesh, x) for x in values)
    hiding = [u**9, f, zero * other, 1 - theta, tiny, 1 / huge, zero * (u - 5) ** power]
    hiding += [other * ufl.sqrt(0.1 - other), conditional(ufl.eq(mode, 3), 1.0, 0.0)]
    hiding += [conditional(ufl.And(t > 5, t < 6), 1.0, 0.0), conditional(t > t_on, 1.0, 0.0)]
    hiding += [conditional(f < -2, 1.0, 0.0)]
    faults = constant(V.mesh, np.full(len(hiding), 0.5))
    integrand = 1 + sum(faults[k] * term for k, term in enumerate(hiding))
    form = fem.form(integrand * v * dx(degree=2))
    integrals = agreed_integrals(RANKS, form)

    def assembler(factors):
        def assemble(constants):
            constants = np.append(constants[: -len(hiding)], factors)
            compat.add_to_vector(out := np.zeros_like(u.x.array), form, constants)
            return out

        return assemble

    require_agreement(RANKS, form, integrals, assembler(faults.value), assembler(faults.value))
    for error in 0.1 * np.eye(len(hiding)):
        ways = assembler(faults.value), assembler(faults.value + error)
        with pytest.raises(Unsupported, match="differed"):
            require_agreement(RANKS, form, integrals, *ways)


SIZES = st.sampled_from([0.0, 1.0, 2.0, -1.0, 0.3, 1e-300, 1e-30, 1e-9, 1e9, 1e30, 1e300])


@pytest.mark.parametrize("target", TARGETS)
@settings(max_examples=25)
@given(values=st.lists(SIZES, min_size=6, max_size=6), level=st.sampled_from([0, 1e-9, -3, 300]))
def test_a_good_kernel_passes_whatever_its_constants_are(target, values, level):
    V = fem.functionspace(warped("interval"), ("P", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    u.x.array[:] = level
    a, b, c, power, switch, t = constants = [constant(V.mesh, value) for value in values]
    source = (u - 5) ** power + conditional(ufl.eq(switch, 1), ufl.exp(-b / u), ufl.sqrt(a - b))
    source += u * ufl.sin(1e9 * t / 0.7 + x) + c * ((1 + 1e-9 * u) ** 3 - 1)
    fuse(target, (a * inner(grad(u), grad(v)) + source * v) * dx(degree=2), u)
    assert [each.value for each in constants] == values and (u.x.array == level).all()


def test_a_form_that_is_mostly_rounding_error_passes():
    V = fem.functionspace(warped("interval"), ("P", 1))
    u, c = random_function(V), constant(V.mesh, 1e-11)
    fuse("vector", ((1 + c * u) ** 3 - 1) * ufl.TestFunction(V) * dx(degree=2), u)


@pytest.mark.parametrize("family", ["DG", "P"])
def test_a_diagonal_across_facets_is_the_stock_one_or_refused(family):
    V = fem.functionspace(warped("triangle"), (family, 1))
    u, v = random_function(V), ufl.TestFunction(V)
    residual = ufl.avg(u) ** 2 * ufl.avg(v) * ufl.dS(degree=2)
    if family == "DG":
        fuse("diagonal", residual, u)
        return
    with pytest.raises(Unsupported, match="differed"):  # both sides add to a shared unknown
        fuse("diagonal", residual, u)


@pytest.mark.parametrize("target", ["diagonal", "matrix"])
def test_a_sample_with_no_coefficients_and_no_entities_on_some_ranks(mistranslate, target):
    V = fem.functionspace(warped("interval"), ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    cells = np.arange(int(RANKS.rank == 0), dtype=np.int32)
    tagged = dx(V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, cells, 1))
    residual = MARK * u * v * tagged(1) + 2 * u * v * tagged(2)
    fuse(target, residual, u)
    mistranslate()
    with pytest.raises(Unsupported, match="differed"):
        fuse(target, residual, u)


def test_an_interrupt_at_any_line_leaves_the_users_values():
    V = fem.functionspace(warped("interval"), ("P", 1))
    u, f, c = random_function(V), random_function(V, 1), constant(V.mesh, 0.0)
    f.x.array[:2] = np.nan, -0.0
    form = fem.form(c * u * f * ufl.TestFunction(V) * dx)
    given = inputs.Inputs(form, agreed_integrals(RANKS, form))
    state = [np.ones_like(values) for values in given.present]

    def snapshot():
        return [array.tobytes() for array in (u.x.array, f.x.array, c.value)]

    def interrupt_after(lines):
        def trace(frame, event, argument):
            if next(lines) == 0:
                raise KeyboardInterrupt
            return trace

        return trace

    before, tracer = snapshot(), sys.gettrace()
    for lines in itertools.count():
        try:
            sys.settrace(interrupt_after(itertools.count(lines, -1)))
            seen = given.evaluate(lambda constants: constants[0] + u.x.array[0], state)
            sys.settrace(tracer)
            break
        except KeyboardInterrupt:
            assert snapshot() == before
    assert lines > 10 and seen == 2 and snapshot() == before
