"""A `NewtonSolver` script, on a DOLFINx that has been made to lack that class."""

import pytest

from support.commands import ROOT, python

SCRIPT = """
from mpi4py import MPI
import dolfinx, ufl
from dolfinx import fem, mesh, nls
from dolfinx.fem.petsc import NewtonSolverNonlinearProblem
from dolfinx.nls.petsc import NewtonSolver

assert nls.petsc.NewtonSolver is dolfinx.nls.petsc.NewtonSolver is NewtonSolver
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
u = fem.Function(V)
F = ufl.inner(u + u**3 - 2, ufl.TestFunction(V)) * ufl.dx
problem = NewtonSolverNonlinearProblem(F, u)
solver = NewtonSolver(V.mesh.comm, problem)
print(solver.solve(u)[1], abs(u.x.array - 1).max() < 1e-8, solver.depth)
"""
COMMAND = "import runpy; runpy.run_module('dolfinx_aa', run_name='__main__', alter_sys=True)"
BLOCKS = """
import dolfinx, dolfinx_aa
with dolfinx_aa.patched(depth=3):
    with dolfinx_aa.patched():
        pass
    exec(open("script.py").read())
assert not hasattr(dolfinx, "nls")
assert not hasattr(dolfinx.fem.petsc, "NewtonSolverNonlinearProblem")
assert NewtonSolver(V.mesh.comm, problem).depth is None
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    drop = "from support.next_dolfinx import drop_newton_solver; drop_newton_solver()\n"
    path = f"{ROOT}:{ROOT / 'tests'}"
    return lambda code, *rest: python("-c", drop + code, *rest, folder=tmp_path, path=path)


def test_the_command_supplies_them(run):
    assert run(COMMAND, "script.py").stdout.split() == ["True", "True", "None"]


def test_a_block_supplies_them_and_takes_them_back(run):
    assert run(BLOCKS).stdout.split() == ["True", "True", "3"]


def test_a_trial_says_that_it_has_nothing_to_compare_with(run):
    done = run(COMMAND, "--compare", "script.py")
    assert done.stdout.startswith("True True") and "no NewtonSolver to compare" in done.stderr
    assert "speed-up" not in done.stdout
