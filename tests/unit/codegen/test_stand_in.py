"""FFCx's kernels in the loop that is built at install, against DOLFINx's assembler."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from dolfinx_aa.codegen import stand_in
from dolfinx_aa.codegen.jacobian import MatrixAssembler
from dolfinx_aa.codegen.stand_in import StandIn
from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.jit import native
from dolfinx_aa.trace import Phase
from support import drivers, problems
from support.assembly import RANKS, clamp, random_function, require_equal, warped

is_missing = native.installed(stand_in.SOURCES) is None
pytestmark = [pytest.mark.real, pytest.mark.skipif(is_missing, reason="`make env` builds it")]


def blocks_and_facets():
    domain = warped("triangle")
    u = random_function(fem.functionspace(domain, ("P", 1, (2,))))
    other = random_function(fem.functionspace(domain, ("DG", 1, (5,))), seed=1)
    v, size = ufl.TestFunction(u.function_space), problems.constant(domain, 0.3)
    F = size * inner(grad(u) * u, v) * dx + other[4] * u[0] ** 2 * v[1] * ufl.ds
    return F + other[1]("-") * u[1]("+") * inner(ufl.jump(grad(u)), grad(v)("-")) * ufl.dS, u


def signs():
    domain = warped("triangle")
    u = random_function(fem.functionspace(domain, basix.ufl.element("N1curl", "triangle", 1)))
    return inner(u, u) * inner(u, ufl.TestFunction(u.function_space)) * dx, u


@pytest.mark.parametrize("build", [blocks_and_facets, signs])
def test_it_assembles_what_dolfinx_does(build):
    F, u = build()
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))
    assembler = VectorAssembler(RANKS, residual, kind=StandIn)
    assert assembler.kernels and not assembler.notes
    expected = fem.assemble_vector(residual).array
    assembler.add_to(actual := np.zeros(len(expected)))
    np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-14)

    bcs, matrix = [clamp(u.function_space)], fem.petsc.create_matrix(jacobian)
    assert MatrixAssembler(RANKS, [[jacobian]], StandIn).assemble(RANKS, matrix, bcs)
    stock = fem.petsc.assemble_matrix(jacobian, bcs=bcs)
    stock.assemble()
    require_equal(matrix, stock)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:dolfinx_aa runs slowly")
def test_with_no_compiler_a_small_problem_still_runs_in_c(monkeypatch):
    monkeypatch.setenv("DOLFINX_AA_CC", "no-compiler-here")
    problem, twin = problems.diffusion(), problems.diffusion()
    solver, newton = drivers.solver_for(problem), drivers.tight_newton(twin)
    for _ in range(4):
        solver.solve(problem.u)
        newton()
        drivers.assert_same_answer(problem.u, twin.u)
        problem.advance(), twin.advance()
    assert solver.result.evaluator == "stock" and Phase.BATCH in solver.result.trace.phases
