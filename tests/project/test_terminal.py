"""What the harness shows on a terminal, and what it keeps out of a log."""

import os
import pty
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from benchmarks.methods.deprecation import no_deprecation_notices
from support.commands import ROOT, python

DEMO = "from benchmarks.demo import main; main('small')"


def test_the_demo_prints_only_its_results_to_a_pipe():
    run = python("-c", DEMO)
    assert run.stderr == ""
    assert len(run.stdout.splitlines()) == 5 and float(run.stdout.split()[-1]) < 1e-8


def test_the_demo_shows_bars_and_no_warning_on_a_terminal():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    shown = b""
    with subprocess.Popen([sys.executable, "-c", DEMO], cwd=ROOT, stderr=terminal) as job:
        os.close(terminal)
        with suppress(OSError):  # how Linux reports the end of the output
            while text := os.read(screen, 4096):
                shown += text
    os.close(screen)
    assert job.returncode == 0
    assert b"Newton-Krylov: 100%" in shown and b"deprecat" not in shown.lower()


def test_a_comparison_with_newton_solver_writes_nothing_to_stderr(tmp_path):
    words = "compare", "aggregation", "--methods", "script", "--steps", 2, "--out", tmp_path
    assert python("-m", "benchmarks", *words).stderr == ""


def test_other_messages_pass_the_filter_even_after_an_error(capfd):
    with pytest.raises(KeyError), no_deprecation_notices():
        os.write(2, b"NewtonSolver is deprecated\nout of memory\n")
        raise KeyError
    os.write(2, b"later\n")
    assert capfd.readouterr().err == "out of memory\nlater\n"
