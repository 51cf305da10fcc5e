"""A SNES that the script or a subclass calls itself: swapped, compared, and otherwise the same."""

import json
import warnings
import weakref
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_aa
from dolfinx_aa import compat
from dolfinx_aa.interfaces.discovery import function_held_by
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.tools.comparison import comparing_classes
from dolfinx_aa.tools.database import remembering_deletions
from dolfinx_aa.tools.patching import Usage, plugin_classes
from dolfinx_aa.tools.swapping import STOCK, swapped
from dolfinx_aa.tools.trial import Trial
from dolfinx_aa.tools.verdict import findings

pytestmark = pytest.mark.real
needs_problem = pytest.mark.skipif(not compat.HAS_SNES_PROBLEM, reason="needs DOLFINx 0.10")
LU = {"ksp_type": "preonly", "pc_type": "lu"}


@contextmanager
def trial():
    """Yields a list that holds the sites' findings after the block."""
    running, sites = Trial(Path(__file__).parent), []
    with remembering_deletions(), swapped(comparing_classes(running)):
        yield sites
    found = findings(list(running.sites.values()), 0.0)["sites"]
    sites += json.loads(json.dumps(found, allow_nan=False))


def set_options(snes, **options):
    """As libraries do it: the options are gone before the first solve."""
    snes.setOptionsPrefix("own_")
    with petsc_options_set({f"own_{key}": value for key, value in options.items()}):
        snes.setFromOptions()


class Cubic:
    """u + u³ = 2, with callbacks as scripts write them."""

    def __init__(self):
        V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
        self.u = u = fem.Function(V)
        self.form = ufl.inner(u + u**3 - 2, ufl.TestFunction(V)) * ufl.dx
        self.assembly = compat.NewtonProblem(self.form, u)
        self.A = fem.petsc.create_matrix(self.assembly.a)
        self.x, self.b = u.x.petsc_vec.duplicate(), u.x.petsc_vec.duplicate()
        self.rhs, self.jacobians = None, 0

    def take(self, x):
        x.copy(self.u.x.petsc_vec)
        self.u.x.scatter_forward()
        return self.u.x.petsc_vec

    def F(self, snes, x, b):
        assert isinstance(snes, PETSc.SNES)
        self.assembly.F(self.take(x), b)

    def J(self, snes, x, A, P):
        self.jacobians += 1
        self.assembly.J(self.take(x), A)

    def snes(self):
        snes = PETSc.SNES().create(MPI.COMM_WORLD)
        snes.setFunction(self.F, self.b)
        snes.setJacobian(self.J, self.A)
        snes.setTolerances(rtol=1e-10)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("lu")
        return snes

    def solve(self, snes, start=0.5):
        self.x.array[:] = start
        snes.solve(self.rhs, self.x)
        return self.x.array_r.copy()


def late_options(cubic, snes):
    set_options(snes, snes_type="newtonls", snes_linesearch_type="basic", snes_max_it=17)


def right_hand_side(cubic, snes):
    cubic.rhs = cubic.b.duplicate()
    cubic.rhs.set(0.01)


def own_matrix(cubic, snes):
    snes.setJacobian(lambda snes, x, A, P: cubic.J(snes, x, cubic.A, cubic.A), cubic.A)


def own_data(cubic, snes):
    snes.appctx = cubic
    snes.setAttr("jacobian", cubic.J)
    snes.setFunction(lambda snes, x, b: snes.appctx.F(snes, x, b), cubic.b)
    snes.setJacobian(lambda snes, *arguments: snes.getAttr("jacobian")(snes, *arguments), cubic.A)


def own_guess(cubic, snes):
    snes.setInitialGuess(lambda snes, x: x.set(1.2))


def own_test(cubic, snes):
    snes.setConvergenceTest(lambda snes, iteration, norms: 2 * (norms[2] < 1e-11))


def reset(cubic, snes):
    snes.reset()
    snes.setFunction(cubic.F, cubic.b)
    snes.setJacobian(cubic.J, cubic.A)


def bounds(cubic, snes):
    lower, upper = cubic.x.duplicate(), cubic.x.duplicate()
    lower.set(0.0)
    upper.set(0.9)
    snes.setType("vinewtonrsls")
    snes.setVariableBounds(lower, upper)


def trust_region(cubic, snes):
    snes.setType("newtontr")


def lagged(cubic, snes):
    set_options(snes, snes_lag_jacobian=2, snes_ksp_ew=None, ksp_type="gmres")


OURS = [
    late_options,
    right_hand_side,
    own_matrix,
    own_data,
    own_guess,
    own_test,
    reset,
]
PETSCS = [bounds, trust_region, lagged]


def run(change, solves_before):
    """The answer, all that the script can read of its SNES afterwards, and the SNES."""
    cubic = Cubic()
    snes = cubic.snes()
    for _ in range(solves_before):
        cubic.solve(snes)
    change(cubic, snes)
    answer = cubic.solve(snes, 0.6)
    kinds = snes.getType(), snes.getLineSearch().getType(), snes.getKSP().getPC().getType()
    return answer, (*kinds, snes.getTolerances(), snes.getConvergedReason() > 0), snes


@pytest.mark.parametrize("solves_before", [0, 1])
@pytest.mark.parametrize("change", OURS + PETSCS)
def test_a_setting_works_before_and_after_a_solve(change, solves_before):
    expected, settings, _ = run(change, solves_before)
    with dolfinx_aa.patched(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer, found, snes = run(change, solves_before)
    assert found == settings and np.allclose(answer, expected, rtol=1e-7)
    is_left = change in PETSCS
    assert snes.getPythonContext().result.evaluator_note.startswith("left to PETSc") == is_left
    handed_over = [each for each in caught if "dolfinx_aa leaves" in str(each.message)]
    assert len(handed_over) == (is_left and MPI.COMM_WORLD.rank == 0)


@pytest.mark.parametrize("solves_before", [0, 1])
@pytest.mark.parametrize("change", OURS + PETSCS)
def test_the_trial_follows_a_setting_and_keeps_newtons_bits(change, solves_before):
    expected, settings, _ = run(change, solves_before)
    with trial() as sites:
        answer, found, _ = run(change, solves_before)
    (site,) = sites
    assert found == settings and np.array_equal(answer, expected)
    assert (site["solver"], site["solves"], site["failures"]) == ("SNES", solves_before + 1, 0)
    last = site["steps"][-1]
    assert not last["left_to_petsc"] and last["difference"] < 1e-6


@pytest.mark.parametrize("change", [own_matrix, own_guess])
def test_the_trial_does_the_work_of_the_swapped_script(change):
    def script():
        cubic = Cubic()
        snes = cubic.snes()
        change(cubic, snes)
        set_options(snes, implicit="jacobian")
        for start in (0.9, 0.95, 0.99):
            cubic.solve(snes, start)
            yield snes

    with dolfinx_aa.patched():
        results = [snes.getPythonContext().result for snes in script()]
    with trial() as sites:
        list(script())
    work = [(step["sub_iterations"], step["jacobian_assemblies"]) for step in sites[0]["steps"]]
    assert work == [(result.sub_iterations, result.jacobian_assemblies) for result in results]


def test_the_trial_finds_newtons_error_on_a_vector():
    cubic = Cubic()
    with trial() as sites:
        snes = cubic.snes()
        own_data(cubic, snes)  # which shows no Function
        set_options(snes, snes_rtol=1e-3, implicit="jacobian")
        error = MPI.COMM_WORLD.allreduce(np.abs(cubic.solve(snes, 1.1) - 1).max(), MPI.MAX)
    (field,) = sites[0]["fields"]
    assert field["name"] == "x"
    assert field["newton_error"] * field["scale"] == pytest.approx(error, rel=0.02)


def test_the_trial_names_the_function_that_holds_the_answer():
    cubic = Cubic()
    before, cubic.u.name = fem.Function(cubic.u.function_space, name="before"), "T"
    with trial() as sites:
        snes = cubic.snes()
        snes.setFunction(lambda snes, x, b, *_: cubic.F(snes, x, b), cubic.b, (before, cubic.u))
        cubic.solve(snes)
        before.x.array[:] = 1.0
        cubic.solve(snes, 1.0)  # at rest, both hold it
    assert [field["name"] for field in sites[0]["fields"]] == ["T"]


def test_it_keeps_its_memory_its_defaults_and_its_options_after_the_block():
    cubic, seen = Cubic(), []
    with dolfinx_aa.patched(depth=2), dolfinx_aa.patched(implicit="mass"):
        snes = cubic.snes()
    assert PETSc.SNES is STOCK["SNES"] and isinstance(snes, PETSc.SNES)
    set_options(snes, implicit="auto")
    snes.setMonitor(lambda snes, iteration, norm: seen.append(iteration))
    context = snes.getPythonContext()
    assert (context.depth, context.implicit) == (2, "auto")
    cubic.solve(snes)
    memory = context._solver._memory
    assert np.allclose(cubic.solve(snes), 1) and seen.count(0) == 2
    assert context._solver._memory is memory is not None
    alive = weakref.ref(context)
    del context, memory
    snes.destroy()
    assert alive() is None


@pytest.mark.parametrize("block", [dolfinx_aa.patched, trial])
@pytest.mark.parametrize("failure", ["not a number", "callback"])
def test_a_failure_is_raised_as_by_petsc_and_the_snes_stays_usable(block, failure):
    def script():
        cubic = Cubic()
        snes = cubic.snes()
        snes.setErrorIfNotConverged(True)
        if failure == "callback":
            snes.setJacobian(lambda *_: 1 / 0, cubic.A)
        with pytest.raises((PETSc.Error, ZeroDivisionError)) as raised:
            cubic.solve(snes, 0.5 if failure == "callback" else np.nan)
        snes.setJacobian(cubic.J, cubic.A)
        cubic.x = cubic.x.duplicate()  # PETSc may leave the old one locked
        assert np.allclose(cubic.solve(snes), 1)
        return raised.type, getattr(raised.value, "ierr", None), snes.getType()

    expected = script()
    with block():
        assert script() == expected


@pytest.mark.parametrize("block", [dolfinx_aa.patched, trial])
def test_class_checks_are_unchanged(block):
    earlier = PETSc.SNES()
    with block():

        class Mine(PETSc.SNES):
            def __init__(self, label):
                self.label = label

        assert isinstance(earlier, PETSc.SNES) and issubclass(STOCK["SNES"], PETSc.SNES)
        assert isinstance(Mine("a"), PETSc.SNES) and not isinstance(PETSc.SNES(), Mine)
        assert not isinstance(PETSc.KSP(), PETSc.SNES) and PETSc.SNES.Type.NEWTONLS == "newtonls"


def test_an_option_of_the_scripts_may_share_a_name_with_the_plugins():
    cubic = Cubic()
    with petsc_options_set({"norm": "l2"}), dolfinx_aa.patched():
        snes = cubic.snes()
        snes.setFromOptions()
        assert np.allclose(cubic.solve(snes), 1)


def test_a_snes_that_names_the_plugin_is_not_swapped_again():
    cubic, own = Cubic(), dolfinx_aa.AndersonSNES()
    with dolfinx_aa.patched():
        snes = cubic.snes()
        snes.setType("python")
        snes.setPythonContext(own)
        cubic.solve(snes)
    assert snes.getPythonContext() is own and own.result.converged


@pytest.mark.parametrize("block", [dolfinx_aa.patched, trial])
def test_a_snes_on_a_grid_leaves_its_matrix_to_petsc(block):
    def residual(snes, x, b):
        b.array[:] = x.array_r + x.array_r**3 - 2

    def jacobian(snes, x, A, P):
        diagonal = x.duplicate()
        diagonal.array[:] = 1 + 3 * x.array_r**2
        A.setDiagonal(diagonal)
        A.assemble()

    with block() as sites:
        grid, snes = PETSc.DMDA().create([9], stencil_width=1), PETSc.SNES().create()
        snes.setDM(grid)
        snes.setFunction(residual, None)
        snes.setJacobian(jacobian)
        snes.solve(None, x := grid.createGlobalVec())
    assert np.allclose(x.array_r, 1)
    assert sites[0]["difference"] < 1e-6 if sites else snes.getPythonContext().result.converged


@needs_problem
@pytest.mark.parametrize("block", [dolfinx_aa.patched, trial])
def test_the_plugins_own_snes_is_left_alone(block):
    cubic = Cubic()
    with block() as sites:
        problem = dolfinx_aa.NonlinearProblem(cubic.form, cubic.u, petsc_options_prefix="own_")
        problem.solve()
    assert type(problem.solver) is STOCK["SNES"] and not sites


def subclasses(cubic):
    """Of whatever goes by the name now, with the ways in which they reach a SNES."""

    class OwnSolve(dolfinx.fem.petsc.NonlinearProblem):
        def __init__(self):
            dolfinx.fem.petsc.NonlinearProblem.__init__(
                self, cubic.form, cubic.u, petsc_options_prefix="own_solve_", petsc_options=LU
            )

        def solve(self):
            fem.petsc.assign(self.u, self.x)
            self.solver.solve(None, self.x)
            fem.petsc.assign(self.x, self.u)

    class OwnConstructor(dolfinx.fem.petsc.NonlinearProblem):
        def __init__(self):
            self._u, self._x, self._b, self._A = cubic.u, cubic.x, cubic.b, cubic.A
            self._snes, self._P_mat = cubic.snes(), None

    return {"solve": OwnSolve, "constructor": OwnConstructor}


@needs_problem
@pytest.mark.parametrize("when", ["before", "during"])
@pytest.mark.parametrize("own", ["solve", "constructor"])
def test_a_subclass_is_swapped_and_compared(own, when):
    def script(block):
        cubic = Cubic()
        classes = subclasses(cubic)
        with block as sites:
            problem = (classes if when == "before" else subclasses(cubic))[own]()
            problem.solve()
        assert np.allclose(cubic.u.x.array, 1)
        return problem, sites

    usage = Usage()
    assert not usage.has_solved()
    problem, _ = script(swapped(plugin_classes({}, usage)))
    assert usage.has_solved() and problem.solver.getPythonContext().result.converged
    problem, (site,) = script(trial())
    assert (site["solver"], site["solves"], site["failures"]) == ("NonlinearProblem", 1, 0)
    assert site["difference"] < 1e-6 and site["replacement"] is None
    assert site["newton_iterations"] == script(nullcontext())[0].solver.getIterationNumber()


def test_the_unknowns_are_found_in_lists_and_partials():
    u = Cubic().u
    size = u.x.index_map.size_global
    assert function_held_by((partial(print, [u, u], other=u), (), {}), 2 * size) == [u, u]
    assert function_held_by((partial(print, other=u), (), {}), size) == [u]
    assert function_held_by((partial(print, [u, u]), (), {}), 3 * size) == []
