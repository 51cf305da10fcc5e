"""`scaling` and `track` on a user's script, from a clone and from an installed copy."""

import json
import shutil
import subprocess

import pandas as pd
import pytest

from benchmarks.__main__ import main
from benchmarks.running.asv import measure_here, read_asv
from benchmarks.scripts import suite
from support.commands import ROOT, python

STOCK = (ROOT / "examples" / "cooling_block.py").read_text()
TINY = "--", "--cells", 3, "--steps", 2


def git(folder, *words):
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", *words]
    return subprocess.check_output(command, cwd=folder, text=True).strip()


def commit(folder):
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", "Change the model")
    return git(folder, "rev-parse", "HEAD")


@pytest.fixture
def project(tmp_path):
    """A repository whose own modules have the names of ours."""
    (folder := tmp_path / "project").mkdir()
    for name in ("benchmarks", "meshes"):
        (folder / f"{name}.py").write_text("MINE = True")
    imports = "import benchmarks, meshes\nassert benchmarks.MINE and meshes.MINE\n"
    (folder / "block.py").write_text(STOCK + imports)
    git(folder, "init", "-q")
    return folder


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    for name in ("benchmarks", "meshes", "dolfinx_aa"):
        shutil.copytree(ROOT / name, folder / "source" / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    options = "--no-deps", "--no-build-isolation", "--no-compile", "--target", folder / "site"
    python("-m", "pip", "install", *options, folder / "source")
    return folder / "site"


def test_the_installed_copy_holds_every_module_and_the_winners(site):
    def files(folder):
        return {p.relative_to(folder) for kind in ("*.py", "*.json") for p in folder.rglob(kind)}

    assert all(path.name.startswith(("dolfinx_aa", "bin")) for path in site.iterdir())
    for name in ("benchmarks", "meshes"):
        assert files(site / f"dolfinx_aa_{name}") == files(ROOT / name)


def test_weak_scaling_by_the_installed_command(site, project):
    head = commit(project)
    words = ["scaling", "block.py", "--weak", "--resolution", "4", "--dt", "1e-3", "--out", "out"]
    words += ["--", "--cells", "{resolution}", "--dt={dt}", "--steps", "2"]
    python(site / "bin/dolfinx-aa", *words, folder=project, path=site)
    table = pd.read_csv(project / "out/scaling.csv", index_col=["method", "ranks"])
    assert list(table.unknowns["auto"]) == list(table.unknowns["newton"]) == [5**3, 6**3]
    assert list(table.dt["auto"]) == pytest.approx([1e-3, 1e-3 * 0.8**2])
    assert list(table.solution_norm["auto"]) == pytest.approx(list(table.solution_norm["newton"]))
    assert (table.residual["auto"] > 0).all() and (table.residual["newton"] == 0).all()
    assert table.speed_up["auto", 2] == pytest.approx(
        table.seconds["newton", 2] / table.seconds["auto", 2]
    )
    record = json.loads((project / "out/runs/auto-2.json").read_text())
    assert record["commit"] == head and record["processor"] and not record["compiled"]
    assert {"dolfinx", "dolfinx_aa", "petsc", "mpi"} <= record["versions"].keys()
    assert "heat = " in (project / "out/runs/auto-2.log").read_text()


def test_the_installed_command_tracks_a_quantity_across_commits(site, project, tmp_path):
    first = commit(project)
    script = project / "block.py"
    script.write_text(script.read_text() + "heat *= 2\n")
    second = commit(project)
    script.write_text("raise SystemExit('not committed')")
    words = "track", "block.py", "--quantity", "heat", "--solvers", "dolfinx_aa", "--history", *TINY
    python(site / "bin/dolfinx-aa", *words, folder=project, path=site, HOME=str(tmp_path))
    before, after = (
        read_asv(next(project.glob(f".asv/results/*/{name[:8]}-*.json")))
        for name in (first, second)
    )
    assert after["heat", "dolfinx_aa", "1"] == pytest.approx(2 * before["heat", "dolfinx_aa", "1"])
    assert after["iterations", "dolfinx_aa", "1"] == before["iterations", "dolfinx_aa", "1"] > 0
    assert after["wall_seconds", "dolfinx_aa", "1"] > after["solver_seconds", "dolfinx_aa", "1"] > 0
    assert (project / ".asv/html/index.html").exists()


def test_a_job_script_runs_a_switched_script_with_newton_and_keeps_text(project, tmp_path):
    script, text = project / "block.py", "$(touch x) '\"\n; touch y"
    source = script.read_text().replace("= NonlinearProblem(F, T,", "= Ours(F, T, depth=3,")
    source = source.replace("parse_args()", "parse_known_args()[0]")
    ending = "assert problem.result.converged and type(problem).__bases__ == (NonlinearProblem,)"
    script.write_text(f"from dolfinx_aa import NonlinearProblem as Ours\n{source}{ending}")
    words = "-m", "benchmarks", "scaling", script, "--out", "out"
    flags = "--slurm", "--ranks", 1, "--methods", "newton", "--launcher", "mpiexec"
    python(*words, *flags, *TINY, text, folder=tmp_path)
    subprocess.run(["bash", tmp_path / "out/job-1.sh"], cwd=project, check=True)
    record = json.loads((tmp_path / "out/runs/newton-1.json").read_text())
    assert record["converged"] and record["steps"] == 2 and record["arguments"][-1] == text
    assert {path.name for path in tmp_path.iterdir()} == {"out", "project"}


def test_a_script_that_names_the_snes_type_also_runs_with_newton(tmp_path):
    ours = "{'snes_type': 'python', 'snes_python_type': 'dolfinx_aa.AndersonSNES'}"
    source = STOCK.replace("petsc_options=options", f"petsc_options=options | {ours}")
    (tmp_path / "a.py").write_text(source + "assert problem.solver.getType() == 'newtonls'")
    words = "scaling", tmp_path / "a.py", "--ranks", 1, "--methods", "newton", "--out", tmp_path
    python("-m", "benchmarks", *words, *TINY)
    assert pd.read_csv(tmp_path / "scaling.csv").converged.all()


def test_a_failure_on_one_rank_is_recorded(tmp_path):
    (script := tmp_path / "a.py").write_text(
        "from mpi4py import MPI\nassert MPI.COMM_WORLD.rank == 0, 'the cause'\n"
        "MPI.COMM_WORLD.barrier()"
    )
    words = "scaling", script, "--ranks", 2, "--methods", "auto", "--out", tmp_path
    python("-m", "benchmarks", *words, status=1)
    assert "the cause" in pd.read_csv(tmp_path / "scaling.csv").note[0]


def test_a_size_that_does_not_grow_is_refused(project, tmp_path):
    words = "scaling", project / "block.py", "--weak", "--methods", "newton", "--out", tmp_path
    run = python("-m", "benchmarks", *words, "--", "--cells=2", "--steps={ranks}", status=2)
    assert "27 unknowns on 1 rank and 27 on 2" in run.stderr


def test_track_keeps_the_users_files_and_text(project, monkeypatch):
    (project / "asv.conf.json").write_text("{}")
    monkeypatch.chdir(project)
    text = '"""\nraise SystemExit'
    for quantity in ("drag", text):
        monkeypatch.setattr(
            "sys.argv", ["", "track", "block.py", "--quantity", quantity, "--", text]
        )
        assert main() == 0
    assert (project / "asv.conf.json").read_text() == "{}"
    assert "track_drag" in (project / "asv_dolfinx_aa/previous/1/block.py").read_text()
    source, names = (project / "asv_dolfinx_aa/block.py").read_text(), {}
    exec(source.replace("dolfinx_aa_benchmarks", "benchmarks"), names)
    assert names["SETTINGS"]["arguments"] == names["SETTINGS"]["quantities"] == [text]
    assert json.loads((project / "asv_dolfinx_aa.conf.json").read_text())["repo"] == "."


def test_asv_measures_the_package_that_it_is_given(project, tmp_path, monkeypatch):
    """Also in the processes that a suite starts, which is where `history` measures."""
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "dolfinx_aa.py").write_text("print(42)")
    (project / "suite").mkdir()
    (project / "suite/__init__.py").write_text(
        "import subprocess, sys\ndef track_it():\n"
        "    return int(subprocess.check_output([sys.executable, '-c', 'import dolfinx_aa']))"
    )
    config = {"version": 1, "repo": ".", "branches": ["HEAD"], "benchmark_dir": "suite"}
    config |= {"environment_type": "virtualenv", "launch_method": "spawn"}
    (project / "asv.conf.json").write_text(json.dumps(config))
    assert measure_here(commit(project), project, tmp_path) == 0
    stored = json.loads(next(project.glob("results/*/*existing*.json")).read_text())
    assert stored["results"]["track_it"][0] == [42]


def test_printed_quantities():
    output = "drag = 1\nmax_drag: 9\nLift: -2.5E-3\ndrag 3.5 N\ndrag coefficient is high"
    assert suite.printed(output, ["drag", "lift", "mass"]) == {"drag": 3.5, "lift": -2.5e-3}
