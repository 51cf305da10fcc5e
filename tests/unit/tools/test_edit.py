"""The edit that the trial advises is made, and must switch the solver."""

import runpy
import sys
import textwrap

import pytest

from dolfinx_aa import compat
from dolfinx_aa.tools import wording
from dolfinx_aa.tools.comparison import comparing_classes
from dolfinx_aa.tools.swapping import swapped
from dolfinx_aa.tools.trial import Trial
from dolfinx_aa.tools.verdict import findings

pytestmark = pytest.mark.real
LIBRARY = """
from dolfinx.nls.petsc import NewtonSolver, NewtonSolver as Other
def by_name(*arguments): return NewtonSolver(*arguments)
def by_alias(*arguments): return Other(*arguments)
"""
HEAD = """
from mpi4py import MPI
import dolfinx.nls.petsc, dolfinx_aa, ufl, edited_library
from dolfinx import fem, mesh
from petsc4py import PETSc
from dolfinx_aa.compat import NewtonProblem
comm = MPI.COMM_WORLD
V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("P", 1))
u = fem.Function(V)
F = ufl.inner(u + u**3 - 2, ufl.TestFunction(V)) * ufl.dx
"""
NEWTON = "s.solve(u)"
PROBLEM = "s.solve()\nsnes = s.solver"
SNES = """
snes, p, x = s, NewtonProblem(F, u), u.x.petsc_vec
s.setFunction(lambda _, x, b: (p.form(x), p.F(x, b)), x.duplicate())
s.setJacobian(lambda _, x, A, P: p.J(x, A), fem.petsc.create_matrix(p.a))
s.getLineSearch().setType("basic")
s.solve(None, x)
"""
N, P = "(comm, NewtonProblem(F, u))", '(F, u, petsc_options_prefix="edit_")'
MINE = "class NonlinearProblem(fem.petsc.NonlinearProblem): pass"
EDITS = {
    "alias": (f"from dolfinx.nls.petsc import NewtonSolver as S\ns = S{N}", NEWTON),
    "module alias": (f"import dolfinx.nls.petsc as nls\né, s = 1, nls.NewtonSolver{N}", NEWTON),
    "argument": (
        f"def make(kind):\n    return kind{N}\ns = make(dolfinx.nls.petsc.NewtonSolver)",
        NEWTON,
    ),
    "attribute": (f"class C: kind = dolfinx.nls.petsc.NewtonSolver\ns = C.kind{N}", NEWTON),
    "library": ("s = edited_library.by_name(\n    comm, NewtonProblem(F, u)\n)", NEWTON),
    "problem alias": (f"from dolfinx.fem.petsc import NonlinearProblem as Q\ns = Q{P}", PROBLEM),
    "subclass of the same name": (f"{MINE}\ns = NonlinearProblem{P}", PROBLEM),
    "table": (f"kinds = [fem.petsc.NonlinearProblem]\ns = kinds[0]{P}", PROBLEM),
    "snes": ("if True:\n    s = (\n        PETSc.SNES()\n        .create(comm)\n    )", SNES),
    "snes in a problem": (
        "class Own(NewtonProblem):\n    def __init__(self):\n        global s\n"
        "        s = PETSc.SNES().create(comm)\n    def __del__(self): pass\nOwn()",
        SNES,
    ),
    "snes alias": ("from petsc4py.PETSc import SNES as S\ns = S().create(comm)", SNES),
}
NO_EDIT = {
    "library alias": (f"s = edited_library.by_alias{N}", NEWTON),
    "subclass": (
        f"class NewtonSolver(dolfinx.nls.petsc.NewtonSolver): pass\ns = NewtonSolver{N}",
        NEWTON,
    ),
    "lambda": ("make = lambda: PETSc.SNES().create(comm)\ns = make()", SNES),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script beside a library, and returns its globals."""
    (tmp_path / "clones").mkdir()
    (tmp_path / "clones" / "edited_library.py").write_text(LIBRARY)
    (tmp_path / "project").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "clones")

    def run(text, name):
        sys.modules.pop("edited_library", None)
        (script := tmp_path / "project" / name).write_text(text, encoding="utf-8")
        return runpy.run_path(str(script))

    yield run
    sys.modules.pop("edited_library", None)


def advice(run, tmp_path, text):
    trial = Trial(tmp_path.resolve() / "project")
    with swapped(comparing_classes(trial)):
        run(text, "before.py")
    (site,) = findings(list(trial.sites.values()), 0.0)["sites"]
    return wording.advice(site | {"verdict": "switch"})[1:]


def edited(text, code):
    if code[0].startswith("- "):
        return text.replace(code[0][2:], code[1][2:])
    statement = [line for line in code[1:] if "import SNES" not in line]
    lines = text.split("\n")
    start = next(i for i, line in enumerate(lines) if line.strip()[:4] == "s = ")
    indent = lines[start].partition("s = ")[0]
    lines[start : start + len(statement)] = [textwrap.indent("\n".join(code), indent)]
    return "\n".join(lines)


@pytest.mark.parametrize("name", EDITS)
def test_the_edit_switches_the_solver(run, tmp_path, name):
    build, solve = EDITS[name]
    if solve is PROBLEM and not compat.HAS_SNES_PROBLEM:
        pytest.skip("needs DOLFINx 0.10")
    text = f"{HEAD}{build}\n{solve}"
    after = run(edited(text, advice(run, tmp_path, text)), "after.py")
    solver = after["s"] if solve is NEWTON else after["snes"].getPythonContext()
    assert solver.result.converged and solver.result.evaluator_note[:4] != "left"
    assert "subclass" not in name or type(after["s"]) is after["NonlinearProblem"]


@pytest.mark.parametrize("name", NO_EDIT)
def test_no_edit_is_advised_where_none_would_work(run, tmp_path, name):
    (line,) = advice(run, tmp_path, HEAD + "\n".join(NO_EDIT[name]))
    assert line in NO_EDIT[name][0]
