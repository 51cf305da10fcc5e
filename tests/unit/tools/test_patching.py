"""``with dolfinx_aa.patched():``."""

import runpy
import sys
from importlib import import_module

from mpi4py import MPI

import dolfinx.fem.petsc
import dolfinx.nls.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_aa
from dolfinx_aa import compat

STOCK = dolfinx.nls.petsc.NewtonSolver, dolfinx.fem.petsc.NonlinearProblem
Ours = dolfinx_aa.AndersonImplicitizedSolver
LIBRARY = """
from dolfinx.nls.petsc import NewtonSolver
def build(*arguments):
    return NewtonSolver(*arguments)
"""


def in_dolfinx():
    return dolfinx.nls.petsc.NewtonSolver, dolfinx.fem.petsc.NonlinearProblem


@pytest.fixture
def cubic():
    """F and u of u + u³ = 2, and the arguments of `NewtonSolver`."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
    u = fem.Function(V)
    F = ufl.inner(u + u**3 - 2, ufl.TestFunction(V)) * ufl.dx
    return F, u, (V.mesh.comm, compat.NewtonProblem(F, u))


@pytest.fixture
def library(tmp_path, monkeypatch):
    """Imports a new module with this text."""
    monkeypatch.syspath_prepend(tmp_path)

    def load(text=LIBRARY):
        (tmp_path / "a_library.py").write_text(text)
        return import_module("a_library")

    yield load
    sys.modules.pop("a_library", None)


def test_both_classes_are_swapped_and_put_back(cubic):
    F, u, arguments = cubic
    with dolfinx_aa.patched(fused=False):
        solver = dolfinx.nls.petsc.NewtonSolver(*arguments)
        if compat.HAS_SNES_PROBLEM:
            problem = dolfinx.fem.petsc.NonlinearProblem(F, u, petsc_options_prefix="p_")
            assert isinstance(problem, dolfinx_aa.NonlinearProblem)
    assert in_dolfinx() == STOCK
    assert solver.solve(u)[1] and solver.result.converged and np.allclose(u.x.array, 1)


def test_blocks_nest_and_pass_on_their_defaults(cubic):
    with dolfinx_aa.patched(depth=3, predictor=1):
        with pytest.raises(ZeroDivisionError), dolfinx_aa.patched(depth=5):
            inner = dolfinx.nls.petsc.NewtonSolver(*cubic[2])
            raise ZeroDivisionError
        outer = dolfinx.nls.petsc.NewtonSolver(*cubic[2], predictor=2)
    assert (inner.depth, inner.predictor, outer.depth, outer.predictor) == (5, 1, 3, 2)
    assert in_dolfinx() == STOCK and Ours(*cubic[2]).depth is None


def test_a_misspelt_default_is_refused_on_entry():
    with pytest.raises(TypeError, match="did you mean 'depth'"), dolfinx_aa.patched(dept=3):
        pass
    assert in_dolfinx() == STOCK


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_library_follows_the_block(cubic, library, when):
    module = library() if when == "before" else None
    with dolfinx_aa.patched():
        module = module or library()
        assert isinstance(module.build(*cubic[2]), Ours)
    assert module.NewtonSolver is STOCK[0]


def test_the_globals_of_a_script_that_has_been_run_follow_it(cubic, tmp_path):
    """As IPython's %run leaves them: in no module of sys.modules."""
    (tmp_path / "script.py").write_text(LIBRARY)
    build = runpy.run_path(str(tmp_path / "script.py"))["build"]
    with dolfinx_aa.patched():
        assert isinstance(build(*cubic[2]), Ours)
    assert type(build(*cubic[2])) is STOCK[0]


def test_a_reference_kept_from_the_block_builds_newton_again(cubic):
    with dolfinx_aa.patched():
        from dolfinx.nls.petsc import NewtonSolver as Kept
    assert type(Kept(*cubic[2])) is STOCK[0]


def test_an_earlier_subclass_still_finds_its_base(cubic, library):
    module = library(
        f"{LIBRARY}class Mine(NewtonSolver):\n"
        "    def __init__(self, *arguments): NewtonSolver.__init__(self, *arguments)"
    )
    with dolfinx_aa.patched():
        assert module.Mine(*cubic[2]).solve(cubic[1])[1]
