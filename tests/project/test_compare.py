"""The comparison harness and the studies, at small size."""

import signal
import subprocess
import sys
import time
from dataclasses import replace

import pandas as pd
import pytest

from benchmarks.cases import Setup
from benchmarks.cases.diffusion import HEAT
from benchmarks.reports.report import Report
from benchmarks.running import registry
from benchmarks.studies import jacobians
from benchmarks.studies.diffusion import mean_counts
from benchmarks.studies.speed import measure
from dolfinx_aa.codegen.jacobian import MatrixAssembler
from support.commands import ROOT, python

IMPLICIT = ["auto", "anderson", "newton", "newton-krylov"]


def compare(folder, *arguments, ranks=1):
    python("-m", "benchmarks", "compare", *arguments, "--out", folder, ranks=ranks)
    return pd.read_csv(folder / "summary.csv", index_col="method")


@pytest.mark.parametrize("case", ["heat", "p-laplacian", "airfoil"])
def test_all_methods_side_by_side(case, tmp_path):
    summary = compare(tmp_path, case, "--size", "small", "--steps", 2)
    assert set(summary.index) == set(registry.collect("methods", "METHODS")) - {"script", "expert"}
    assert summary.converged[[*IMPLICIT, "imex", "explicit"]].all()
    assert summary.error[IMPLICIT].max() < 1e-6 < summary.error["explicit"]
    assert summary.error[~summary.converged].isna().all()
    assert set(pd.read_csv(tmp_path / "steps.csv").method) == set(summary.index)
    page = (tmp_path / "report.html").read_text()
    assert "data:image/png" in page and "http" not in page.split("base64")[0]
    if case == "airfoil":
        assert list(summary.drag[IMPLICIT]) == pytest.approx([summary.drag["newton"]] * 4, rel=1e-5)
    if case == "p-laplacian":
        assert summary.note["picard"] == "diverged"


def test_steady_cylinder_on_two_ranks_with_fields_and_a_hostile_label(tmp_path):
    label = "<script>alert(1)</script> $x"
    arguments = "--methods", "auto", "imex", "--fields", "--label", label
    summary = compare(tmp_path, "cylinder-steady", *arguments, ranks=2)
    assert summary.drag["auto"] == pytest.approx(5.5795, rel=5e-3)
    assert summary.note["imex"].startswith("not applicable")
    assert "flow_1" in (tmp_path / "auto.xdmf").read_text()
    assert "<script>" not in (tmp_path / "report.html").read_text()


def test_an_interrupted_run_keeps_its_rows(tmp_path):
    arguments = "compare", "fitzhugh-nagumo", "--size", "full", "--methods", "explicit", "picard"
    job = subprocess.Popen(
        [sys.executable, "-m", "benchmarks", *arguments, "--out", tmp_path], cwd=ROOT
    )
    while job.poll() is None and not (tmp_path / "summary.csv").exists():
        time.sleep(0.01)
    job.send_signal(signal.SIGTERM)
    assert job.wait() == 130
    assert list(pd.read_csv(tmp_path / "summary.csv").method) == ["explicit"]
    assert len(pd.read_csv(tmp_path / "steps.csv")) >= 500


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", "haet"],
        ["compare", "heat", "--methods", "x"],
        ["study", "x"],
        ["study", "everyday", "--cases", "heat"],
    ],
)
def test_unknown_names_are_refused(command, capsys, arguments):
    assert command(*arguments) == 2
    assert "is not among the" in capsys.readouterr().err


def test_published_heat_counts():
    case = replace(HEAT, cells="tetrahedron")(Setup("full", 1e-3, steps=3))
    assert mean_counts(case, 10, implicit="mass")[0] == pytest.approx(28.0, rel=0.25)
    assert mean_counts(case, 100, implicit="mass")[0] == pytest.approx(23.0, rel=0.25)


def study(name, table, folder):
    registry.find("studies", name)("small", Report(folder, name))
    return pd.read_csv(folder / f"{table}.csv")


def test_fitzhugh_nagumo_is_first_order(tmp_path):
    assert list(study("fitzhugh-nagumo", "orders", tmp_path).order) == pytest.approx(
        [1] * 4, abs=0.1
    )


def test_cylinder_drag_matches_the_references(tmp_path):
    steady, unsteady = study("cylinder", "cylinder", tmp_path).per_cent_off.abs()
    assert steady < 0.5 and unsteady < 2


def test_airfoil_drag_follows_newton(tmp_path):
    assert study("airfoil", "drag", tmp_path).largest_relative_difference.max() < 1e-4


def test_every_timed_jacobian_is_assembled(monkeypatch):
    assemble, calls, counts = MatrixAssembler.assemble, [], []

    def counted(*arguments):
        calls.append(assemble(*arguments))
        return calls[-1]

    def count_assemblies(action, repeats):
        action()
        calls.clear()
        action()
        counts.append(sum(calls))
        return 1.0

    monkeypatch.setattr(MatrixAssembler, "assemble", counted)
    monkeypatch.setattr(jacobians, "best_time", count_assemblies)
    jacobians._seconds(registry.find("cases", "diffusion-1000")(Setup("small")))
    assert counts == [0, 1] * 3  # stock and fused take turns


def test_the_race_ends_with_both_sides_accurate():
    row, peers = measure(registry.find("cases", "diffusion-1000")(Setup("small", resolution=4)))
    assert max(row["error"], row["peer_error"]) < 1e-6
    assert any(row["peer"].startswith(peer["peer"]) for peer in peers if peer["stage"] == "timed")
