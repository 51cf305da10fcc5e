"""The warning of `scaling` about a busy machine."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from benchmarks.reports import records, scaling_report
from benchmarks.running.stopwatch import Stopwatch
from support.commands import ROOT, python

STORED = ROOT / "tests" / "project" / "stored"
SCRIPT = ROOT / "examples" / "cooling_block.py"
WARNING = "the machine was busy"

linux = pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="needs Linux")


@pytest.fixture
def busy_core():
    """The number of a core that another process keeps busy."""
    core = max(os.sched_getaffinity(0))
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            os.sched_setaffinity(rival.pid, {core})
            yield core
        finally:
            rival.kill()


@linux
@pytest.mark.parametrize(
    "words", [["diffusion-1e-4", "--steps", 20], [SCRIPT, "--", "--cells", 8, "--steps", 10]]
)
def test_a_run_that_shares_its_core_is_named(busy_core, tmp_path, words):
    flags = "--ranks", 1, "--methods", "auto", "--out", tmp_path
    launcher = "--launcher", f"taskset -c {busy_core} mpiexec -n {{ranks}}"
    run = python("-m", "benchmarks", "scaling", *flags, *launcher, *words)
    for text in (run.stdout, (tmp_path / "report.html").read_text()):
        assert WARNING in text and "% for auto on 1 rank" in text
    row = pd.read_csv(tmp_path / "scaling.csv").iloc[0]
    assert 0 < row.waited_seconds < row.seconds


@pytest.mark.parametrize(
    ("fields", "is_busy"),
    [
        ({"seconds": 2.0, "waited_seconds": 1.0}, True),
        ({"seconds": 2.0, "waited_seconds": 0.1}, False),
        ({"seconds": 0.004, "waited_seconds": 0.002}, False),
        ({"seconds": 2.0, "waited_seconds": 1.0, "oversubscribed": True}, False),
        ({}, False),
    ],
)
def test_a_new_record_beside_an_old_one(tmp_path, capsys, fields, is_busy):
    old, new = (records.read(STORED / f"runs/auto-{ranks}.json") for ranks in (1, 2))
    scaling_report.write_report([old, new | fields], tmp_path, None)
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text()):
        assert (WARNING in text) == ("was 50% for auto on 2 ranks." in text) == is_busy
    assert pd.read_csv(tmp_path / "scaling.csv").efficiency.notna().all()


def test_sleep_counts_only_where_there_is_no_other_rank_to_wait_for(monkeypatch):
    monkeypatch.setattr("benchmarks.running.stopwatch._seconds_in_run_queue", lambda: 7.0)
    alone, among_others = Stopwatch(ranks=1), Stopwatch(ranks=2)
    for stopwatch in (alone, among_others):
        stopwatch.start()
        time.sleep(0.05)
        stopwatch.stop()
    assert alone.waited_seconds > among_others.waited_seconds == 0


@linux
def test_one_of_several_ranks_sees_that_it_queues_for_its_core(busy_core):
    cores = os.sched_getaffinity(0)
    stopwatch = Stopwatch(ranks=2)
    os.sched_setaffinity(0, {busy_core})
    try:
        while stopwatch.cpu_seconds < 0.1:
            stopwatch.start()
            sum(range(10**6))
            stopwatch.stop()
    finally:
        os.sched_setaffinity(0, cores)
    assert stopwatch.waited_seconds > 0.2 * stopwatch.seconds
