"""Examples, the script runner, code in the docs, and installed copies."""

import json
import math
import re
import zipfile

import pytest

from dolfinx_aa.jit import prebuilt
from support.commands import ROOT, last_number, python, with_newton

EXAMPLES = ["nonlinear_diffusion.py", "cahn_hilliard.py"]


@pytest.fixture(scope="module", params=EXAMPLES)
def stock(request, tmp_path_factory):
    """An example, the same script with Newton, and the number that Newton prints."""
    script = tmp_path_factory.mktemp("scripts") / request.param
    script.write_text(with_newton(request.param))
    return ROOT / "examples" / request.param, script, last_number(python(script))


def test_example_prints_newtons_number(stock):
    example, _, expected = stock
    assert last_number(python(example)) == pytest.approx(expected, abs=1e-8)


def test_ode_example_matches_the_exact_solution():
    assert last_number(python("examples/ode_step.py")) == pytest.approx(
        1 / (1 + 9 * math.exp(-2)), abs=1e-5
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_runner_swaps_the_solver(stock, ranks):
    _, script, expected = stock
    run = python("-m", "dolfinx_aa", script, ranks=ranks)
    assert "residual: fused" in run.stdout and "never solved" not in run.stderr
    assert last_number(run) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("ranks", [1, 2])
def test_compare_keeps_newtons_answer_and_reports(stock, ranks, tmp_path):
    _, script, expected = stock
    run = python("-m", "dolfinx_aa", "--compare", "--json", tmp_path / "j", script, ranks=ranks)
    assert run.stdout.startswith("stock") and last_number(run) == pytest.approx(expected, abs=1e-10)
    differences = re.findall(r"largest difference in \S+: (\S+)", run.stdout)
    assert len(differences) == (2 if "cahn" in script.name else 1)
    assert all(0 < float(difference) < 1e-7 for difference in differences)
    assert run.stdout.count("speed-up") == 1 and "10 solves" in run.stdout
    found = json.loads((tmp_path / "j").read_text())
    (site,) = found["sites"]
    assert (found["format"], found["ranks"], site["file"]) == (1, ranks, str(script))
    assert re.match(r"(solver|problem) = dolfinx_aa\.\w+\(", site["replacement"])
    assert (f"+ {site['replacement']}" in run.stdout) == (site["verdict"] == "switch")


def test_runner_passes_arguments_and_status_and_notices_no_solve(tmp_path):
    script = tmp_path / "idle.py"
    (tmp_path / "neighbour.py").touch()
    script.write_text("import sys, neighbour\nprint(__name__, sys.argv[1:])\nsys.exit(7)")
    run = python("-m", "dolfinx_aa", script, "--compare", "--", "-h", status=7)
    assert "__main__ ['--compare', '--', '-h']" in run.stdout and "never solved" in run.stderr
    assert "no script" in python("-m", "dolfinx_aa", tmp_path / "absent.py", status=2).stderr


def test_runner_lets_petsc_read_the_command_line(tmp_path):
    script = tmp_path / "options.py"
    script.write_text(
        "import sys, petsc4py\npetsc4py.init(sys.argv)\nfrom petsc4py import PETSc\n"
        "print(PETSc.Options().getInt('answer'))"
    )
    assert last_number(python("-m", "dolfinx_aa", script, "-answer", 42)) == 42


def test_the_plugin_can_be_imported_first():
    assert (
        "Solver"
        in python("-c", "from dolfinx_aa import AndersonImplicitizedSolver as S; print(S)").stdout
    )


PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page):
    """Each page goes on from the first example, as it tells the reader."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    start = (ROOT / "examples" / EXAMPLES[0]).read_text()
    assert python("-c", "\n".join([start, *blocks, "print('reached the end')"])).stdout.endswith(
        "the end\n"
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_takes_the_fused_path(source, tmp_path):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python("-m", "build", "--no-isolation", "--outdir", tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
        with zipfile.ZipFile(requirement) as wheel:
            names = wheel.namelist()
            metadata = wheel.read(next(n for n in names if n.endswith("METADATA"))).decode()
        assert "dolfinx_aa/py.typed" in names and all(n.startswith("dolfinx_aa") for n in names)
        assert re.findall(r"Requires-Dist: (\w+)\n", metadata) == ["cffi", "numpy", "pycparser"]
    target = tmp_path / "site"
    python(
        "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", target, requirement
    )
    script = (ROOT / "examples" / EXAMPLES[0]).read_text() + "print(dolfinx_aa.__file__)"
    run = python(
        "-c", script, folder=tmp_path, path=target, DOLFINX_AA_CACHE_DIR=str(tmp_path / "cache")
    )
    assert "residual: fused" in run.stdout and str(target) in run.stdout
    assert len(list(target.glob("dolfinx_aa/jit/built/*.so"))) >= len(prebuilt.LIBRARIES)
