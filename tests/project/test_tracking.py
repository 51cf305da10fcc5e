"""Scaling studies, asv and the regression check."""

import json
import math
import shlex
import subprocess

import pandas as pd
import pytest

from benchmarks.commands import regressions
from support.commands import ROOT, python

STORED = ROOT / "tests" / "project" / "stored"
TINY = "--resolution", 4, "--steps", 1


def scaling(folder, *arguments, status=0):
    python("-m", "benchmarks", "scaling", *arguments, "--out", folder, status=status)
    return pd.read_csv(folder / "scaling.csv") if (folder / "scaling.csv").exists() else None


def test_a_pinned_operator_gives_the_same_run_on_1_to_4_ranks():
    def run(ranks):
        options = "--steps", 1, "--resolution", 8, "--options", '{"implicit": "lumped"}'
        return json.loads(
            python(
                "-m", "benchmarks.measure", "diffusion-1e-2", "auto", *options, ranks=ranks
            ).stdout
        )

    first, *others = map(run, (1, 2, 3, 4))
    for other in others:
        assert abs(other["sub_iterations"] - first["sub_iterations"]) <= 1
        assert other["solution_norm"] == pytest.approx(first["solution_norm"], rel=1e-9)


def test_weak_scaling(tmp_path):
    table = scaling(tmp_path, "diffusion-1e-4", "--ranks", 1, 2, "--weak", "--steps", 2)
    table = table.set_index(["method", "ranks"])
    assert table.converged.all() and table.efficiency["auto", 1] == 1
    assert table.unknowns["auto", 2] == pytest.approx(2 * table.unknowns["auto", 1], rel=0.2)
    parts = table.loc["auto", ["residual", "operator", "acceleration", "communication"]]
    assert (parts > 0).loc[2].all() and (parts.sum(axis=1) <= table.seconds["auto"]).all()
    assert table.dt["auto", 2] == pytest.approx(table.dt["auto", 1] * (12 / 15) ** 2)
    assert "Δt is scaled" in (tmp_path / "report.html").read_text()


def test_a_failed_launch_keeps_the_finished_runs(tmp_path):
    launcher = """sh -c '[ {ranks} = 1 ] && exec "$@"' -"""
    table = scaling(
        tmp_path, "diffusion-1000", "--methods", "auto", "--launcher", launcher, *TINY, status=1
    )
    assert list(table.converged) == [True, False]


def test_slurm_scripts_keep_labels_as_text_and_their_results_merge(command, tmp_path):
    folder, label = tmp_path / "a $(touch x) b", "run\ntouch injected; $(touch injected)"
    arguments = (
        "diffusion-1000",
        "--methods",
        "auto",
        "--slurm",
        "--launcher",
        "mpiexec -n",
        "--label",
        label,
    )
    assert scaling(folder, *arguments, *TINY) is None
    for script in folder.glob("job-*.sh"):
        assert shlex.split(script.read_text().splitlines()[-1])[0] == "mpiexec"
        subprocess.run(["bash", script], cwd=tmp_path, check=True)
    assert [path.name for path in tmp_path.iterdir()] == [folder.name]
    assert command("scaling", "diffusion-1000", "--merge", folder, "--out", "merged") == 0
    assert list(pd.read_csv(tmp_path / "merged/scaling.csv").ranks) == [1, 2]


def test_a_slurm_job_goes_on_after_a_failed_run_and_then_fails(tmp_path):
    launcher = tmp_path / "launcher"
    launcher.write_text(
        f'#!/bin/bash\necho "$XDG_CACHE_HOME" >> {tmp_path}/caches\n[[ $* != *auto* ]]'
    )
    launcher.chmod(0o700)
    arguments = "--methods", "auto", "newton", "--slurm", "--launcher", f"{launcher} -n"
    scaling(tmp_path / "study", "diffusion-1000", *arguments, *TINY)
    jobs = sorted(tmp_path.glob("study/job-*.sh"))
    assert [subprocess.run(["bash", job]).returncode for job in jobs] == [1, 1]
    caches = (tmp_path / "caches").read_text().splitlines()
    assert len(caches) == 4 and len(set(caches)) == 2


def test_stored_records_of_format_1_open(command, tmp_path):
    assert command("scaling", "diffusion-1e-4", "--merge", STORED, "--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "scaling.csv")
    stored = json.loads((STORED / "runs" / "auto-2.json").read_text())
    assert table.seconds.iloc[-1] == pytest.approx(stored["seconds"])


@pytest.mark.parametrize(
    "text", ["{", "[]", '{"case": "a", "method": "b", "ranks": 1, "converged": true, "format": 9}']
)
def test_a_bad_record_is_named(command, capsys, tmp_path, text):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "bad.json").write_text(text)
    assert command("scaling", "a", "--merge", "--out", tmp_path) == 2
    assert "bad.json" in capsys.readouterr().err


def test_asv_runs_the_suites(monkeypatch):
    monkeypatch.setenv("BENCHMARK_CASES", "fitzhugh-nagumo")
    monkeypatch.setenv("BENCHMARK_EVERYDAY", "soap-film")
    monkeypatch.setenv("BENCHMARK_HAND_OVERS", "signorini")
    monkeypatch.setenv("BENCHMARK_LOOPS", "joule")
    monkeypatch.setenv("BENCHMARK_HARD", "ignition")
    monkeypatch.setenv("BENCHMARK_LARGE", "sagging-block")
    results = regressions.results_of(
        subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    )
    assert (
        results["error", "fitzhugh-nagumo", "auto"]
        < 1e-8
        < results["error", "fitzhugh-nagumo", "imex"]
    )
    assert results["time_over_newton", "fitzhugh-nagumo", "newton"] == 1
    assert results["error", "soap-film", "auto"] < 1e-6
    assert 0 < results["added_memory", "soap-film", "script"] < 50e6  # the process has far more
    assert None not in results.values() and not regressions.worse(results, results)


@pytest.mark.parametrize(
    ("changes", "is_worse"),
    [
        ({"sub_iterations": 120}, True),
        ({"sub_iterations": None}, True),
        ({"sub_iterations": math.nan}, True),
        ({"sub_iterations": 50}, False),
        ({"drag": 1.0001}, True),
        ({"drag": 0.9999}, True),
        ({"seconds": 2, "time_over_newton": 0.4}, True),
        ({"seconds": 2}, False),
        ({"added_memory": 60e6}, True),
        ({"added_memory": 44e6}, False),
    ],
)
def test_what_counts_as_a_regression(changes, is_worse):
    before = {"sub_iterations": 100, "drag": 1.0, "seconds": 1.0, "time_over_newton": 0.2}
    before["added_memory"] = 40e6
    sides = [
        {(name, "airfoil", "auto"): value for name, value in side.items()}
        for side in (before, before | changes)
    ]
    assert bool(regressions.worse(*sides)) == is_worse
