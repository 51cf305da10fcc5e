"""The command line of ``python -m dolfinx_aa``: modules, outputs, sites and endings."""

import json
import runpy
import sys

import pytest

from support.commands import ROOT, python

LIBRARY = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx.nls.petsc import NewtonSolver
from dolfinx_aa.compat import NewtonProblem

def solve():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))
    u = fem.Function(V)
    F = ufl.inner(u + u**3 - 2, ufl.TestFunction(V)) * ufl.dx
    solver = NewtonSolver(V.mesh.comm, NewtonProblem(F, u))
    solver.solve(u)
    return solver
"""


@pytest.fixture
def project(tmp_path):
    """A user's folder, beside a library that builds the solver."""
    for folder in ("project", "clones"):
        (tmp_path / folder).mkdir()
    (tmp_path / "clones" / "their_library.py").write_text(LIBRARY)
    return tmp_path / "project"


def command(project, *arguments, **keywords):
    path = f"{ROOT}:{project.with_name('clones')}"
    return python("-m", "dolfinx_aa", *arguments, folder=project, path=path, **keywords)


@pytest.fixture
def in_process(project, monkeypatch):
    """Runs the command as IPython's ``%run -m dolfinx_aa`` does."""
    monkeypatch.chdir(project)
    monkeypatch.syspath_prepend(project.with_name("clones"))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dolfinx_aa", *arguments])
        runpy.run_module("dolfinx_aa", run_name="__main__", alter_sys=True)

    yield run
    sys.modules.pop("their_library", None)


def test_a_package_runs_swapped_from_its_first_import(project):
    (project / "model").mkdir()
    (project / "model" / "__init__.py").write_text(
        "import their_library\nS = their_library.solve()"
    )
    (project / "model" / "__main__.py").write_text(
        "import sys, model\nprint(__name__, sys.argv[1:], model.S.result.converged)"
    )
    run = command(project, "-m", "model", "--json", "-m")
    assert run.stdout == "__main__ ['--json', '-m'] True\n" and "never solved" not in run.stderr


def test_pytest_is_compared_and_keeps_its_status(project):
    (project / "test_model.py").write_text(
        "from their_library import solve\n"
        "def test_one(): assert not hasattr(solve(), 'result')\n"
        "def test_two(): solve(); assert False\n"
    )
    arguments = "--json=out.json", "-m", "pytest", "-q"
    run = command(project, *arguments, status=1, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    found = json.loads((project / "out.json").read_text())
    assert "1 failed, 1 passed" in run.stdout and found["stopped_by"] == "sys.exit(1)"
    places = [(site["file"], site["line"], site["solves"]) for site in found["sites"]]
    assert places == [(str(project / "test_model.py"), line, 1) for line in (2, 3)]
    assert all("their_library.py" in site["built_in"] for site in found["sites"])


@pytest.mark.parametrize("ending", ["1 / 0", "raise SystemExit(3)"])
def test_the_reports_are_written_however_the_script_ends(project, in_process, capsys, ending):
    (project / "run.py").write_text(
        f"import os, their_library\nos.chdir('..')\nfor _ in 'ab': their_library.solve()\n{ending}"
    )
    with pytest.raises((ZeroDivisionError, SystemExit)):
        in_process("--compare", "--json", "out.json", "--report", "out.html", "run.py")
    (site,) = json.loads((project / "out.json").read_text())["sites"]
    assert (site["line"], site["solves"], site["replacement"]) == (3, 2, None)
    assert "was stopped by" in capsys.readouterr().out
    assert "was stopped by" in (project / "out.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("flags", [[], ["--compare"]])
def test_a_process_that_lives_on_is_left_as_it_was(project, in_process, flags):
    import dolfinx.jit
    import dolfinx.nls.petsc
    from petsc4py import PETSc

    def state():
        return dolfinx.nls.petsc.NewtonSolver, dolfinx.jit.ffcx_jit, PETSc.Options, list(sys.path)

    (project / "run.py").write_text("import their_library\ntheir_library.solve()")
    before = state()
    in_process(*flags, "run.py")
    assert state() == before and sys.modules["their_library"].NewtonSolver is before[0]


def test_a_script_with_no_solve_still_gets_its_files(project, in_process):
    (project / "run.py").touch()
    in_process("--json", "out.json", "--report", "out.html", "run.py")
    assert json.loads((project / "out.json").read_text())["sites"] == []
    assert "never solved" in (project / "out.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--json", "run.py", "run.py"], "would write over"),
        (["--json", "absent/out.json", "run.py"], "a folder that exists"),
        (["--report", ".", "run.py"], "is a folder"),
        (["--json", "out", "--report", "out", "run.py"], "a file of their own"),
        (["-m", "absent.module"], "no module 'absent.module'"),
        (["-m", "email"], "needs a __main__.py"),
        (["--compar", "run.py"], "unrecognized arguments"),
    ],
)
def test_a_bad_argument_is_refused_before_the_run(project, in_process, capsys, arguments, message):
    (project / "run.py").write_text("raise AssertionError")
    with pytest.raises(SystemExit, match="2"):
        in_process(*arguments)
    assert message in capsys.readouterr().err
