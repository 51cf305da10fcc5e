"""The paths of large problems on several ranks, and the studies that measure them."""

import pandas as pd
import pytest

from benchmarks.expert import baselines
from benchmarks.running import processes
from support.commands import ROOT, python


@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_each_path_with_an_empty_rank(ranks):
    python("-m", "support.on_many_ranks", ranks=ranks, path=f"{ROOT}:{ROOT / 'tests'}")


UNLIKE_RANKS = """
from mpi4py import MPI
from dolfinx_aa import machine
from support import problems
from support.drivers import by_solver

if MPI.COMM_WORLD.rank == 1:
    machine.features = frozenset
results = by_solver(problems.taylor_hood(16))
assert all("factored jacobian" in result.operators for result in results)
"""


def test_ranks_with_unlike_vector_units_share_the_factor():
    """One rank is told that its processor has none, and so loads the baseline's build."""
    python("-c", UNLIKE_RANKS, ranks=2, path=f"{ROOT}:{ROOT / 'tests'}")


def test_the_study_compares_answers_and_keeps_its_baselines(command, monkeypatch, tmp_path):
    monkeypatch.setenv("BENCHMARK_BASELINES", str(tmp_path / "baselines"))
    assert command("study", "large", "--size", "small", "--cases", "wing", "--out", tmp_path) == 0
    (row,) = pd.read_csv(tmp_path / "large.csv").itertuples()
    assert row.difference < 1e-6 and row.counts == row.script_counts
    assert row.drag == pytest.approx(row.script_drag, rel=1e-6) and row.drag > 0
    monkeypatch.setattr(processes, "measured", lambda *_: {"seconds": "measured again"})
    assert baselines.measured("wing", "script", "small")["seconds"] == pytest.approx(row.script_s)
    monkeypatch.setattr(baselines.provenance, "hardware", lambda: "another processor")
    assert baselines.measured("wing", "script", "small")["seconds"] == "measured again"
