"""Solves that PETSc iterates, beside stock, on a mesh that is large enough for our factor."""

import re
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat
from dolfinx_aa.petsc_options import petsc_options_set
from support import problems
from support.contract import COMM, LU, Boom, isolate_options
from support.contract_snes import OUR_TYPE
from support.drivers import needs_snes_problem

pytestmark = [pytest.mark.real, pytest.mark.filterwarnings("ignore:dolfinx_aa leaves")]
PREFIX = "handed_"
RSLS = {"snes_type": "vinewtonrsls"}
BOUNDED = {
    "active set": RSLS,
    "active set, full steps": RSLS | {"snes_linesearch_type": "basic"},
    "active set, lagged": RSLS | {"snes_lag_jacobian": 2},
    "active set, krylov": RSLS | {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-11},
    "semismooth": {"snes_type": "vinewtonssls"},
}
FREE = {
    "trust region": {"snes_type": "newtontr"},
    "nleqerr": {"snes_linesearch_type": "nleqerr"},
    "lagged jacobian": {"snes_lag_jacobian": 3},
    "lagged factor": {"snes_lag_preconditioner": 2, "ksp_type": "gmres"},
    "one factor for all solves": {"snes_lag_preconditioner": -2, "ksp_type": "gmres"},
    "forcing terms": {"snes_ksp_ew": None, "ksp_type": "gmres", "pc_type": "jacobi"},
    "transposed": {"snes_type": "ksptransposeonly"},
}
WAYS = ["class", "type"] * compat.HAS_SNES_PROBLEM + ["own", "swapped"]


def lid(x):
    return 0.25 + 0.2 * x[0]


class Membrane:
    """Nonlinear and unsymmetric, with Dirichlet values that move and a lid that it reaches."""

    def __init__(self):
        domain = problems.square(24)
        V = fem.functionspace(domain, ("P", 1))
        self.u, self.lower, self.upper, v = problems.states(V, None, 3)
        self.load, self.edge, self.wind = (problems.constant(domain, 0.0) for _ in range(3))
        u, grad = self.u, ufl.grad
        flux = (1 + u**2) * ufl.dot(grad(u), grad(v))
        F = (flux + (self.wind * u.dx(0) - self.load) * v) * ufl.dx
        self.F, self.J = fem.form(F), fem.form(ufl.derivative(F, u))
        self.bcs = [fem.dirichletbc(self.edge, problems.dofs_where(V), V)]
        self.lower.x.array[:] = -1
        self.upper.interpolate(lid)
        self.owned = V.dofmap.index_map.size_local

    def start(self):
        self.u.x.array[:] = 0
        self.wind.value = 2.0
        self.set_step(1)

    def set_step(self, step):
        self.load.value, self.edge.value = 5.0 + 3 * step, 0.03 * step


@pytest.fixture(scope="module")
def model():
    return Membrane()


@contextmanager
def solver(model, way, ours, options, bounded=False, **keywords):
    """A SNES as a script has it, with ``solve``, and with the norms that a monitor has seen."""
    model.start()
    run = SimpleNamespace(norms=[])
    options = LU | {"snes_rtol": 1e-10, "snes_max_it": 100} | options
    if ours and way in ("type", "own"):
        kind = {"newton_snes_type": options.get("snes_type", "newtonls")}
        options |= kind | OUR_TYPE
    with ExitStack() as run.cleanup:
        isolate_options(run, PREFIX)
        if way in ("class", "type"):
            home = dolfinx_aa if ours and way == "class" else fem.petsc
            keywords |= {"petsc_options_prefix": PREFIX, "petsc_options": options}
            run.problem = home.NonlinearProblem(
                model.F, model.u, bcs=model.bcs, J=model.J, **keywords
            )
            run.snes, run.solve = run.problem.solver, run.problem.solve
        else:
            with dolfinx_aa.patched() if ours and way == "swapped" else nullcontext():
                own_snes(run, model, options)
        run.snes.setMonitor(lambda snes, iteration, norm, seen=run.norms: seen.append(norm))
        if bounded:
            run.snes.setVariableBounds(model.lower.x.petsc_vec, model.upper.x.petsc_vec)
        yield run
    vars(run).clear()  # solvers go now, on all ranks together


def own_snes(run, model, options):
    assembly, u = compat.NewtonProblem(model.F, model.u, model.bcs, model.J), model.u
    run.snes = snes = PETSc.SNES().create(COMM)
    A, b, x = fem.petsc.create_matrix(model.J), *(u.x.petsc_vec.duplicate() for _ in range(2))
    for item in (A, b, x, snes):
        run.cleanup.callback(item.destroy)

    def take(x):
        x.copy(u.x.petsc_vec)
        u.x.scatter_forward()
        return u.x.petsc_vec

    def solve():
        u.x.petsc_vec.copy(x)
        snes.solve(None, x)
        take(x)

    snes.setFunction(lambda snes, x, b, u: assembly.F(take(x), b), b, (u,))
    snes.setJacobian(lambda snes, x, A, P: assembly.J(take(x), A), A)
    snes.setOptionsPrefix(PREFIX)
    run.cleanup.enter_context(petsc_options_set({PREFIX + k: v for k, v in options.items()}))
    snes.setFromOptions()
    run.solve = solve


def march(run, model, steps=3):
    """What a script can read after each solve."""
    seen = []
    for step in range(1, steps + 1):
        model.set_step(step)
        run.solve()
        snes = run.snes
        counts = snes.getIterationNumber(), snes.getFunctionEvaluations()
        seen.append((snes.getConvergedReason(), *counts, snes.getLinearSolveIterations()))
    return seen, list(run.norms), model.u.x.array.copy()


def assert_same(found, expected):
    assert found[0] == expected[0]
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-5, atol=1e-11)
    np.testing.assert_allclose(found[2], expected[2], atol=1e-10)


def rows(table, ways):
    """Every row in the first way, and the others in turn."""
    cases = [(name, ways[0]) for name in table]
    return cases + [(name, ways[1 + k % (len(ways) - 1)]) for k, name in enumerate(table)]


@pytest.mark.parametrize(("name", "way"), rows(BOUNDED | FREE, WAYS))
def test_iterates_and_counts_are_petscs(model, name, way):
    options, bounded = (BOUNDED | FREE)[name], name in BOUNDED
    with solver(model, way, False, options, bounded) as run:
        expected = march(run, model)
    with solver(model, way, True, options, bounded) as run:
        found = march(run, model)
        result = run.problem.result if way == "class" else run.snes.getPythonContext().result
    assert all(reason > 0 for reason, *_ in expected[0])
    assert_same(found, expected)
    assert result.evaluator == "fused"
    assert ("factored jacobian" in result.operators) == ("pc_type" not in options)
    if bounded:
        gaps = model.upper.x.array - model.u.x.array
        assert COMM.allreduce(gaps.min(), min) == 0


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["active set", "active set, krylov"])
def test_bounds_may_move_out_of_reach_between_solves(model, name, way):
    def solved(ours):
        with solver(model, way, ours, BOUNDED[name], True) as run:
            run.solve()
            model.upper.x.array[:] += 1
            try:
                return march(run, model, 1)
            finally:
                model.upper.interpolate(lid)

    assert_same(solved(True), solved(False))


@needs_snes_problem
@pytest.mark.parametrize("switch", ["fused", "own_factor"])
def test_a_switch_leaves_the_factor_to_petsc(model, switch):
    with solver(model, "class", True, RSLS, True, **{switch: False}) as run:
        run.solve()
        result = run.problem.result
    assert result.converged and "factored jacobian" not in result.operators
    assert result.evaluator == ("stock" if switch == "fused" else "fused")


@pytest.mark.parametrize("way", WAYS[::3])
@pytest.mark.parametrize("name", ["active set", "semismooth", "lagged jacobian"])
def test_the_ksp_is_left_as_stock_leaves_it(model, name, way):
    def after(ours):
        with solver(model, way, ours, (BOUNDED | FREE)[name], name in BOUNDED) as run:
            seen = []
            for step in (1, 2):
                model.set_step(step)
                run.solve()
                ksp, residual = run.snes.getKSP(), run.snes.getFunction()[0]
                x, b = ksp.getOperators()[0].createVecs()
                b.set(1.0)
                ksp.setUp()
                ksp.getPC().getFactorMatrix().solve(b, x)
                seen.append(x.norm())
                ksp.solveTranspose(b, x)
                seen += x.getSize(), x.norm(), run.snes.getJacobian()[0].norm(), residual.norm()
                x.destroy(), b.destroy()
            return (ksp.getPC().getType(), ksp.getPC().getFactorSolverType()), seen

    (kinds, expected), (our_kinds, found) = after(False), after(True)
    assert our_kinds == kinds
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def test_a_monitor_may_read_the_scripts_factor(model):
    def pivots(ours):
        seen = []

        def monitor(snes, iteration, norm):
            if iteration:
                seen.append(snes.getKSP().getPC().getFactorMatrix().getMumpsInfog(12))

        with solver(model, "swapped", ours, RSLS, True) as run:
            run.snes.setMonitor(monitor)
            run.solve()
        return seen

    assert pivots(True) == pivots(False) != []


@needs_snes_problem
def test_the_ksp_is_current_after_solves_that_did_not_use_it(model, large):
    """With `Factor`, which reads the matrix's array itself."""

    def after(ours):
        options = {"pc_type": "python", "pc_python_type": "dolfinx_aa.Factor"}
        with solver(model, "class", ours, options) as run:
            run.snes.cancelMonitor()
            for load in np.linspace(8, 8.2, 8):
                model.load.value = load
                run.solve()
            ksp, (x, b) = run.snes.getKSP(), (run.problem.b.duplicate() for _ in range(2))
            count = ksp.getIterationNumber()
            b.set(1.0)
            ksp.solveTranspose(b, x)
            return count, x.norm()

    assert after(True) == pytest.approx(after(False), rel=1e-6)


@needs_snes_problem
def test_no_petsc_object_is_left_for_the_garbage_collector(model, capfd):
    """On several ranks petsc4py only lists what it is asked to free."""
    comm = model.u.function_space.mesh.comm
    PETSc.garbage_cleanup(comm)
    with solver(model, "class", True, RSLS, True) as run:
        run.solve()
        run.problem.solve_adjoint(model.u)
        PETSc.garbage_view(comm)
    assert set(re.findall(r"Total entries: (\d+)", capfd.readouterr().out)) <= {"0"}


@needs_snes_problem
@pytest.mark.parametrize("wind", [0.0, 2.0])
def test_cholesky_reads_half_of_the_matrix_as_under_stock(model, wind):
    def solved(ours):
        with solver(model, "class", ours, RSLS | {"pc_type": "cholesky"}, True) as run:
            model.wind.value = wind
            return march(run, model, 1)

    assert_same(solved(True), solved(False))


@needs_snes_problem
@pytest.mark.parametrize("name", ["active set", "active set, krylov", "semismooth", "trust region"])
def test_the_adjoint_gives_the_derivative_with_the_active_set_held(model, name):
    """The cost is the sum of u, and the parameter is the load."""
    with solver(model, "class", True, (BOUNDED | FREE)[name], name in BOUNDED) as run:
        run.solve()
        adjoint = run.problem.solve_adjoint(np.ones(model.owned))
        again = run.problem.solve_adjoint(np.ones(model.owned))
        before, nudge = model.u.x.petsc_vec.sum(), 1e-5
        model.load.value += nudge
        run.solve()
        slope = (model.u.x.petsc_vec.sum() - before) / nudge
    # On this mesh a test function's integral is h², away from the boundary.
    assert adjoint.x.petsc_vec.sum() / 24**2 == pytest.approx(slope, rel=1e-4)
    np.testing.assert_allclose(again.x.array, adjoint.x.array, rtol=1e-8)


@pytest.mark.parametrize("way", WAYS[::3])
def test_after_an_exception_u_is_intact_and_the_solver_usable(model, way):
    with solver(model, way, False, RSLS, True) as run:
        expected = march(run, model, 1)
    with solver(model, way, True, RSLS, True) as run:
        fuse = [True]

        def monitor(snes, iteration, norm):
            if iteration == 2 and fuse:
                raise Boom(fuse.pop())

        run.snes.setMonitor(monitor)
        with pytest.raises((Boom, PETSc.Error)):
            run.solve()
        assert not model.u.x.array.any() and run.snes.getKSP().getPC().getType() == "lu"
        run.norms.clear()
        assert_same(march(run, model, 1), expected)


@needs_snes_problem
def test_a_failure_raises_as_it_does_without_bounds(model):
    options = RSLS | {"snes_max_it": 1, "snes_error_if_not_converged": True}
    with solver(model, "class", True, options, True) as run:
        with pytest.raises(dolfinx_aa.ConvergenceError, match="max_it") as caught:
            run.solve()
        assert isinstance(caught.value, PETSc.Error) and not model.u.x.array.any()
        del caught


@needs_snes_problem
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks_with_a_saddle_point(kind):
    def solved(home):
        F, unknowns, _, keywords = problems.blocked_flow(8)
        options = LU | {"snes_lag_jacobian": 2}
        keywords |= {"kind": kind, "petsc_options_prefix": PREFIX, "petsc_options": options}
        nonlinear = home.NonlinearProblem(F, unknowns, **keywords)
        nonlinear.solve()
        values = np.concatenate([u.x.array for u in unknowns])
        return nonlinear.solver.getIterationNumber(), values

    (count, expected), (our_count, found) = solved(fem.petsc), solved(dolfinx_aa)
    assert our_count == count > 1
    np.testing.assert_allclose(found, expected, atol=1e-9)
