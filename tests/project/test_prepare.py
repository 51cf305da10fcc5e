"""``python -m dolfinx_aa --prepare``."""

from support.commands import python

SCRIPT = """
import sys
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

n = int(sys.argv[1])
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("P", 1))
u = fem.Function(V)
F = ufl.inner(u + u**3 - 2, ufl.TestFunction(V)) * ufl.dx
problem = NonlinearProblem(F, u, petsc_options_prefix="p_")
problem.solve()
print(problem.result.evaluator)
"""


def run(folder, *arguments, **keywords):
    (folder / "script.py").write_text(SCRIPT)
    settings = {"DOLFINX_AA_CACHE_DIR": str(folder / "cache"), "DOLFINX_AA_REPRODUCIBLE": "0"}
    return python("-m", "dolfinx_aa", *arguments, folder=folder, **settings | keywords)


def test_a_small_run_builds_all_that_a_large_one_needs(tmp_path):
    assert str(tmp_path / "cache") in run(tmp_path, "--prepare", "script.py", 3).stderr
    entries = set((tmp_path / "cache").iterdir())
    assert run(tmp_path, "script.py", 200).stdout.split() == ["fused"]
    assert set((tmp_path / "cache").iterdir()) == entries  # nor has it noted a wait


def test_it_fails_where_a_later_run_would_find_nothing(tmp_path):
    arguments = tmp_path, "--prepare", "script.py", 3
    assert "Set CC" in run(*arguments, status=1, DOLFINX_AA_CC="no-such-compiler").stderr
    (tmp_path / "cache").chmod(0o777)
    assert "others can write" in run(*arguments, status=1).stderr
