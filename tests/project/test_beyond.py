"""The examples and the studies of staggered loops and of the rescue."""

import re

import pandas as pd
import pytest

from benchmarks.cases import Setup
from benchmarks.cases.loops import LOOPS
from benchmarks.methods.staggered import run_loop
from support.commands import last_number, python


def test_the_fracture_example_finds_the_plain_loops_crack_in_fewer_sweeps():
    small = "examples/phase_field_fracture.py", "--cells", 16, "--steps", 8
    runs = python(*small, "--plain"), python(*small, ranks=2)
    plain, ours = (int(re.search(r"sweeps = (\d+)", run.stdout)[1]) for run in runs)
    assert ours <= 0.6 * plain
    assert last_number(runs[1]) == pytest.approx(last_number(runs[0]), rel=1e-3)
    assert last_number(runs[1]) > 1  # it has crossed the plate


@pytest.mark.filterwarnings("ignore:dolfinx_aa leaves this iteration")
def test_a_crack_that_runs_at_an_even_pace_is_not_thrown_off_its_path():
    """Its residual falls so slowly that plain Anderson acceleration leaps ahead of the tip."""
    plain, ours = (
        run_loop(LOOPS["fracture-at1"](Setup("full", None, 44, 15)), accelerates, is_stock=False)
        for accelerates in (False, True)
    )
    assert abs(ours.values - plain.values).max() < 1e-3
    assert sum(ours.sweeps) < sum(plain.sweeps) / 2


def test_the_arch_snaps_through():
    run = python("examples/snap_through.py")
    assert "after Newton failed" in run.stdout and last_number(run) > 1.6  # twice its rise


def test_the_rescue_study_checks_the_residual(command, tmp_path):
    assert (
        command("study", "rescue", "--cases", "ignition", "--size", "small", "--out", tmp_path) == 0
    )
    table = pd.read_csv(tmp_path / "rescue.csv")
    assert len(table) == 2 and table.converged.all() and (table.residual_left < 1e-8).all()


def test_the_staggered_study_compares_the_answers(command, tmp_path):
    assert (
        command("study", "staggered", "--cases", "joule", "--size", "small", "--out", tmp_path) == 0
    )
    (row,) = pd.read_csv(tmp_path / "staggered.csv").itertuples()
    assert row.sweeps <= row.plain_sweeps / 2 and row.difference < 1e-6
