"""The examples: those for other libraries against the libraries' own Newton solvers."""

import json
import re
from importlib.util import find_spec

import pytest

from support.commands import ROOT, last_number, python, with_newton

FESTIM_RESULT = "print(model.solver.solver.getPythonContext().result)"


def example(name, library=None):
    library = library or name.split("_")[0]
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    return (ROOT / "examples" / name).read_text()


def assert_same_number(label, script, stock_script, ranks=1):
    ours, stock = (python("-c", text, ranks=ranks).stdout for text in (script, stock_script))
    assert "residual: fused" in ours and "residual: fused" not in stock
    found, expected = (float(re.search(rf"{label} (\S+)", text)[1]) for text in (ours, stock))
    assert found == pytest.approx(expected, rel=1e-7)


def test_festim():
    script = example("festim_permeation.py")
    stock = script.replace("petsc_options=ANDERSON", "")
    assert_same_number("trapped atoms", script + FESTIM_RESULT, stock)


def test_irksome():
    assert_same_number("peak", example("irksome_radau.py"), with_newton("irksome_radau.py"))


@pytest.mark.parametrize("ranks", [1, 2])
def test_scifem(ranks):
    script = example("scifem_blocks.py")
    newton = "scifem.BlockedNewtonSolver(F, [a, b], bcs=bcs, petsc_options=options)"
    stock = re.sub(r"dolfinx_aa.NonlinearProblem\(.*?\n\)", newton, script, flags=re.DOTALL)
    assert_same_number("left of b", script, stock.replace("print(solver.result)", ""), ranks)


@pytest.mark.parametrize("ranks", [1, 2])
def test_dolfinx_mpc(ranks, tmp_path):
    script = example("mpc_periodic.py", "dolfinx_mpc")
    build = re.search(r"with dolfinx_aa.patched\(\):\n    (.*)", script)
    result = "problem.solver.getPythonContext().result"
    stock, findings = tmp_path / "stock.py", tmp_path / "trial.json"
    stock.write_text(
        script.replace(build[0], build[1]).replace(result, "getattr(problem, 'result', 'stock')")
    )
    compared = python("-m", "dolfinx_aa", "--json", findings, stock, ranks=ranks)
    (site,) = json.loads(findings.read_text())["sites"]
    assert (site["solves"], site["failures"], site["solver"]) == (10, 0, "NonlinearProblem")
    assert site["difference"] < 1e-6 and site["jacobian_assemblies"] < site["newton_iterations"]
    assert (site["replacement"], site["block"]) == (None, [build[1]])
    assert compared.stdout.startswith("stock")
    for arguments in (["-c", script], ["-m", "dolfinx_aa", stock]):
        run = python(*arguments, ranks=ranks)
        assert "sub-iteration" in run.stdout and "never solved" not in run.stderr
        assert last_number(run) == pytest.approx(last_number(compared), rel=1e-7)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_parameter_fit_passes_its_taylor_test_and_finds_the_truth(ranks):
    check = "assert abs(orders - 2).max() < 0.05 and abs(weights - truth).max() < 1e-4"
    script = (ROOT / "examples/parameter_fit.py").read_text()
    assert "Fitted" in python("-c", f"{script}\n{check}", ranks=ranks).stdout
