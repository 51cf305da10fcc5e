"""The trial behind ``--compare``: fair to both sides, and unseen by the script."""

import json
import time
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import dolfinx.nls.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.options import Options
from dolfinx_aa.tools.accuracy import Field, scales
from dolfinx_aa.tools.clock import Stopwatch, timing_ffcx
from dolfinx_aa.tools.comparison import comparing_classes
from dolfinx_aa.tools.database import remembering_deletions
from dolfinx_aa.tools.linear_solver import description
from dolfinx_aa.tools.swapping import swapped
from dolfinx_aa.tools.trial import Trial
from dolfinx_aa.tools.verdict import findings

pytestmark = pytest.mark.real
needs_snes = pytest.mark.skipif(not compat.HAS_SNES_PROBLEM, reason="needs DOLFINx 0.10")
LU = {"ksp_type": "preonly", "pc_type": "lu"}


@contextmanager
def trial():
    """Yields a dict that holds the only site's findings after the block."""
    running, site = Trial(Path(__file__).parent), {}
    with remembering_deletions(), swapped(comparing_classes(running)):
        yield site
    (found,) = findings(list(running.sites.values()), 0.0)["sites"]
    site |= json.loads(json.dumps(found, allow_nan=False))


@pytest.fixture(autouse=True)
def own_database():
    before = PETSc.Options().getAll()
    yield
    for key in PETSc.Options().getAll().keys() - before.keys():
        del PETSc.Options()[key]


class Pair:
    """Two fields under a load, the second ``ratio`` times the first, or zero to rounding."""

    def __init__(self, ratio=1e-5, cells=6):
        self.mesh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        element = basix.ufl.element("P", "triangle", 1)
        self.W = fem.functionspace(self.mesh, basix.ufl.mixed_element([element, element]))
        self.w, self.load = fem.Function(self.W), fem.Constant(self.mesh, 0.0)
        self.w.sub(0).interpolate(lambda x: 1 + 0 * x[0])
        (a, b), (s, t) = ufl.split(self.w), ufl.TestFunctions(self.W)
        x, ratio = ufl.SpatialCoordinate(self.mesh), fem.Constant(self.mesh, ratio)
        first = ufl.dot(ufl.grad(a), ufl.grad(s)) + (a + a**3 - 2 - self.load * x[0]) * s
        second = ufl.dot(ufl.grad(b), ufl.grad(t)) + (b - ratio * a) * t
        noise = (ufl.sin(a) ** 2 + ufl.cos(a) ** 2 - 1) * t
        self.F = (first + second + noise) * ufl.dx

    def newton(self, problem=compat.NewtonProblem):
        self.problem = problem(self.F, self.w)
        solver = dolfinx.nls.petsc.NewtonSolver(self.mesh.comm, self.problem)
        self.solve = lambda w=self.w: solver.solve(w)
        return solver

    def snes(self, **options):
        problem = dolfinx.fem.petsc.NonlinearProblem(
            self.F, self.w, petsc_options_prefix="pair_", petsc_options=options
        )
        self.solve = problem.solve
        return problem

    def run(self, solves=3):
        for _ in range(solves):
            self.load.value += 1.0
            self.solve()
        return self.w.x.array.copy()

    def splits(self):
        first = self.W.dofmap.index_map.local_range[0]
        for index, name in enumerate("ab"):
            dofs = np.unique(self.W.sub(index).dofmap.list)
            owned = dofs[dofs < self.W.dofmap.index_map.size_local] + first
            yield name, PETSc.IS().createGeneral(owned.astype(PETSc.IntType), self.mesh.comm)


def twin_ksp(solver):
    twin = solver._trial[1]
    return twin._solver.krylov_solver if hasattr(twin, "_solver") else twin._problem.solver.getKSP()


def build(pair, way):
    """Newton's solver, its KSP and its matrix."""
    if way == "newton":
        solver = pair.newton()
        return solver, solver.krylov_solver, solver.A
    problem = pair.snes(**LU, snes_rtol=1e-10)
    return problem, problem.solver.getKSP(), problem.A


WAYS = pytest.mark.parametrize("way", ["newton", pytest.param("snes", marks=needs_snes)])


@WAYS
def test_the_script_gets_newtons_own_bits(way):
    alone, beside = Pair(), Pair()
    build(alone, way)
    with trial() as site:
        build(beside, way)
        assert np.array_equal(beside.run(), alone.run())
    assert (site["solves"], site["failures"], site["newton_failures"]) == (3, 0, 0)
    assert site["file"] == __file__ and site["source"].startswith(("solver =", "problem ="))
    assert site["newton_iterations"] >= 6 and site["sub_iterations"] >= 3 and site["explanation"]
    small = site["fields"][1]
    assert 0 < site["difference"] < 1e-6 and small["scale"] < 1e-4 and not small["is_zero"]


@WAYS
def test_a_field_of_rounding_noise_raises_no_alarm(way):
    pair = Pair(ratio=0.0)
    with trial() as site:
        build(pair, way)
        pair.run()
    assert [field["is_zero"] for field in site["fields"]] == [False, True]
    assert site["difference"] < 1e-6


def test_a_field_far_below_the_others_is_not_taken_for_zero():
    fields = {"T": Field("T", 2e-16, 1e3, 1e-9), "d": Field("d", 2e-16, 1e-12, 1e-15)}
    assert scales(fields) == {"T": (1e3, False), "d": (1e-12, False)}


@WAYS
def test_options_reach_the_twin_after_the_script_has_deleted_them(way):
    pair = Pair()
    with trial() as site:
        solver, ksp, _ = build(pair, way)
        options = PETSc.Options(ksp.getOptionsPrefix())
        chosen = {"ksp_type": "gmres", "pc_type": "jacobi", "pc_jacobi_type": "rowmax"}
        for key, value in chosen.items():
            options[key] = value
        ksp.setFromOptions()
        for key in chosen:
            del options[key]
        before = PETSc.Options().getAll()
        pair.run(2)
        assert PETSc.Options().getAll() == before
    assert site["failures"] == 0 and "ROWMAX" in description(twin_ksp(solver))


@WAYS
@pytest.mark.parametrize("kind", ["additive", "schur", "schur, set up"])
def test_a_field_split_made_by_calls_reaches_the_twin(way, kind):
    pair = Pair()
    with trial() as site:
        solver, ksp, matrix = build(pair, way)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=1e-11)
        pc = ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*pair.splits())
        if kind != "additive":
            pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
            pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.LOWER)
        if kind == "schur, set up":
            fem.petsc.assemble_matrix(matrix, fem.form(ufl.derivative(pair.F, pair.w))).assemble()
            ksp.setOperators(matrix)
            pc.setUp()
        for inner in pc.getFieldSplitSubKSP() if kind != "schur" else ():
            inner.setType("bcgs")
            inner.getPC().setType("sor")
        pair.run()
    assert site["failures"] == 0 and site["difference"] < 1e-6 and not site["notes"]
    twin = twin_ksp(solver)
    twin.setOperators(matrix)
    twin.setUp()
    inner = [
        [(k.getOptionsPrefix(), k.getType(), k.getPC().getType()) for k in each]
        for each in (twin.getPC().getFieldSplitSubKSP(), pc.getFieldSplitSubKSP())
    ]
    assert inner[0] == inner[1] and ("factorization LOWER" in description(twin)) == (
        kind != "additive"
    )


@WAYS
def test_a_python_preconditioner_a_null_space_and_a_later_change_reach_the_twin(way):
    class Jacobi:
        diagonal = None

        def setUp(self, pc):
            self.diagonal = pc.getOperators()[1].getDiagonal()

        def apply(self, pc, x, y):
            y.pointwiseDivide(x, self.diagonal)

        def destroy(self, pc):
            destroyed.append(self)

    pair, destroyed = Pair(), []
    with trial() as site:
        solver, ksp, matrix = build(pair, way)
        pair.run(1)
        ksp.setType("gmres")
        ksp.setTolerances(rtol=1e-9)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Jacobi())
        matrix.setNearNullSpace(PETSc.NullSpace().create(constant=True, comm=pair.mesh.comm))
        pair.run(2)
    twin = solver._trial[1]
    assert site["failures"] == 0 and not destroyed
    assert (twin_ksp(solver).getPC().getType(), twin_ksp(solver).rtol) == ("python", 1e-9)
    assert (twin._solver if way == "newton" else twin._problem).A.getNearNullSpace().handle


calls = 0


@pytest.mark.parametrize("has_history", [False, True])
def test_callbacks_keep_no_trace_of_the_extra_solves(has_history, capfd):
    def run():
        global calls
        calls, pair, seen, total = 0, Pair(), [], 0.0
        peak = fem.Function(pair.W)

        class Counting(compat.NewtonProblem):
            forms = 0

            def form(self, x):
                global calls
                nonlocal total
                super().form(x)
                calls, total, self.forms = calls + 1, total + x.norm(), self.forms + 1
                peak.x.array[:] = has_history * peak.x.array + pair.w.x.array
                seen.append(x.norm())
                print("form")

        solver = pair.newton(Counting)
        # So that the answers differ, and a tighter solve runs too, unless there is a history.
        solver.rtol, PETSc.Options()["nls_solve_implicit"] = 1e-3, "jacobian"
        matrix = fem.petsc.create_matrix(pair.problem.a)
        solver.setJ(pair.problem.J, matrix)
        state = [*pair.run(), *peak.x.array, *solver.b.array, matrix.norm()]
        return state, calls, total, seen, pair.problem.forms, capfd.readouterr().out

    with trial() as site:
        beside = run()
    assert beside == run() and site["failures"] == 0
    assert (site["fields"][0]["error"] is None) == has_history


@needs_snes
def test_monitors_see_newton_alone(capfd):
    def run():
        pair, seen = Pair(), []
        PETSc.Options()["pair_ksp_converged_reason"] = None
        snes = pair.snes(**LU, snes_monitor=None, snes_rtol=1e-3).solver
        snes.setMonitor(lambda _, iteration, norm: seen.append(norm))
        pair.run()
        return seen, capfd.readouterr().out

    with trial() as site:
        beside = run()
    assert beside == run() and "Monitors" in site["notes"][0]


@needs_snes
@pytest.mark.parametrize("allowed", [True, False])
def test_a_gain_from_our_own_factor_names_the_option(allowed):
    with trial() as site:
        pair = Pair(cells=60)
        pair.snes(**LU, own_factor=str(allowed))
        pair.run()
    assert site["failures"] == 0
    assert any("own_factor" in note for note in site["notes"]) == allowed


@needs_snes
def test_the_line_search_and_callbacks_set_by_calls_reach_the_twin():
    pair = Pair()
    with trial() as site:
        problem = pair.snes(**LU)
        problem.solver.getLineSearch().setType("cp")
        stock, arguments, keywords = problem.solver.getFunction()[1]

        def shifted(snes, x, b):
            stock(snes, x, b, *arguments, **keywords)
            b.shift(-1e-3)

        problem.solver.setFunction(shifted, problem.b)
        pair.run(2)
    assert problem._trial[1]._problem.solver.getLineSearch().getType() == "cp"
    assert site["failures"] == 0 and site["difference"] < 1e-6


@needs_snes
@pytest.mark.parametrize("options", [{"snes_type": "newtontr"}, {"snes_lag_jacobian": 2}])
def test_a_solve_that_petsc_iterates_is_compared(options):
    pair = Pair()
    with trial() as site:
        pair.snes(**LU, **options)
        pair.run(2)
    assert not site["failures"] and site["speedup"] and site["difference"] < 1e-10


@needs_snes
@pytest.mark.parametrize("options", [{"snes_type": "qn"}, {"snes_linesearch_precheck_picard": 1}])
def test_a_setting_that_cannot_be_copied_is_not_compared(options):
    pair = Pair()
    with trial() as site:
        pair.snes(**LU, **options)
        pair.run(2)
    assert site["verdict"] == "keep" and "to PETSc" in site["reason"] and not site["failures"]
    assert site["seconds"] == site["newton_seconds"] and site["speedup"] is None


@WAYS
def test_a_tighter_solve_finds_both_errors(way):
    """The errors are those against a run of Newton to rounding."""
    pair, exact = Pair(), Pair()
    exact.newton().rtol = 1e-14
    with trial() as site:
        solver, ksp, _ = build(pair, way)
        (solver if way == "newton" else solver.solver).rtol = 1e-3
        PETSc.Options(ksp.getOptionsPrefix())["implicit"] = "jacobian"  # not Newton's iterates
        gap = np.abs(pair.run(1) - exact.run(1)).max()
    field = site["fields"][0]
    error = pair.mesh.comm.allreduce(gap, MPI.MAX) / field["scale"]
    assert field["newton_error"] == pytest.approx(error, rel=0.02) and error > 1e-8
    assert field["difference"] <= 1.001 * (field["error"] + field["newton_error"])
    assert field["less_accurate"] in ("newton", "dolfinx_aa", "both")


@needs_snes
def test_blocked_unknowns_are_measured_one_by_one():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
    a, b = fem.Function(V, name="a"), fem.Function(V.clone(), name="b")
    s, t = (ufl.TestFunction(w.function_space) for w in (a, b))
    F = [(a + a**3 - 2) * s * ufl.dx, (b - a * a) * t * ufl.dx]
    a.x.array[:] = b.x.array[:] = 1.1
    options = {**LU, "snes_rtol": 1e-3, "implicit": "jacobian"}
    with trial() as site:
        dolfinx.fem.petsc.NonlinearProblem(
            F, [a, b], petsc_options_prefix="blocks_", petsc_options=options
        ).solve()
    assert [field["name"] for field in site["fields"]] == ["a", "b"]
    for field, w in zip(site["fields"], (a, b), strict=True):
        error = abs(w.x.array[0] - 1) / field["scale"]
        assert field["newton_error"] == pytest.approx(error, rel=0.02) and error > 1e-8


@WAYS
def test_a_failed_twin_is_never_fast(way):
    pair = Pair()
    with trial() as site:
        prefix = build(pair, way)[1].getOptionsPrefix()
        PETSc.Options(prefix)["implicit"], PETSc.Options(prefix)["max_sub_it"] = "lumped", 1
        pair.run(2)
    assert (site["failures"], site["newton_failures"], site["verdict"]) == (2, 0, "keep")
    assert site["speedup"] is site["difference"] is None and "max_sub_it" in site["failure"]
    assert all(step["seconds"] >= step["newton_seconds"] for step in site["steps"])


@WAYS
@pytest.mark.parametrize("raises", [False, True])
def test_newtons_failures_are_counted_and_reach_the_script(way, raises):
    pair, raised = Pair(), False
    with trial() as site:
        solver = build(pair, way)[0]
        if way == "newton":
            solver.max_it, solver.error_on_nonconvergence = 1, raises
        else:
            solver.solver.max_it = 1
            solver.solver.setErrorIfNotConverged(raises)
        try:
            pair.run(1)
        except RuntimeError:
            raised = True
    assert raised == raises and site["newton_failures"] == site["newton_iterations"] == 1
    assert site["verdict"] == "keep" and site["difference"] is None


@WAYS
def test_the_twin_has_the_options_of_the_users_solver_but_is_compiled_at_once(way, monkeypatch):
    monkeypatch.delenv("DOLFINX_AA_REPRODUCIBLE", raising=False)
    pair = Pair()
    with trial():
        solver = build(pair, way)[0]
        pair.run(1)
    site, twin = solver._trial
    ours = twin._solver if way == "newton" else twin._problem
    assert vars(ours._configuration.options) == vars(Options()) and not ours.reproducible
    assert site.result.evaluator == "fused"


def test_time_off_the_processor_is_found_on_any_rank():
    """A sleep stands for another process that has the core."""

    class Interrupted(compat.NewtonProblem):
        def J(self, x, A):
            time.sleep(0.005 * (MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1))
            super().J(x, A)

    pair = Pair()
    with trial() as site:
        pair.newton(Interrupted)
        pair.run(1)
    (step,) = site["steps"]
    assert 0.004 * step["newton_iterations"] < step["newton_idle_seconds"] <= step["newton_seconds"]


def test_ffcx_is_booked_as_compilation_only_when_it_compiles(tmp_path):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    watches = Stopwatch(), Stopwatch()
    for watch in watches:
        with timing_ffcx(), watch:
            fem.form(1 * ufl.dx(domain), jit_options={"cache_dir": tmp_path})
    assert watches[0].compiling > 0 and watches[1].compiling == 0
