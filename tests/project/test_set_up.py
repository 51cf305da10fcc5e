"""The scripts in ci/, and how a test run on several ranks ends."""

import os
import shutil
import subprocess
import sys

import pytest

from support.commands import ROOT, python


def with_env(folder, *command, **environment):
    shutil.copytree(ROOT / "ci", folder / "ci")
    shutil.copy(ROOT / "environment.yml", folder)
    return subprocess.run(
        [folder / "ci/with-env", *command],
        env={**os.environ, "DOLFINX": "", "SCALARS": "", **environment},
        capture_output=True,
        text=True,
    )


def test_the_layer_of_tools_keeps_the_active_dolfinx_and_its_mpi(tmp_path):
    """A Python that is only called python3 gets a layer, with nothing to download."""
    for name, body in {"python": "echo absent", "python3": f'"{sys.executable}" "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\nexec {body}\n")
        (tmp_path / name).chmod(0o755)
    script = "from mpi4py import MPI; import dolfinx, sys; print(dolfinx.__file__, sys.prefix)"
    run = with_env(tmp_path, "python", "-c", script, PATH=f"{tmp_path}:{os.environ['PATH']}")
    assert run.stdout.split() == [python("-c", script).stdout.split()[0], str(tmp_path / ".venv")]


@pytest.mark.parametrize("name", ["DOLFINX", "SCALARS"])
def test_a_build_that_cannot_exist_is_refused(tmp_path, name):
    run = with_env(tmp_path, "true", **{name: "../other"})
    assert run.returncode == 1 and name in run.stderr and not (tmp_path / ".envs").exists()


@pytest.mark.parametrize("decorator", ["pytest.mark.parametrize('n', [1])", "given(st.integers())"])
def test_a_failure_on_one_rank_ends_the_run(tmp_path, decorator):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_one_rank.py").write_text(f"""
from mpi4py import MPI
import pytest
from hypothesis import given, strategies as st

@{decorator}
def test_it(n):
    assert MPI.COMM_WORLD.rank == 0, "the cause"
    MPI.COMM_WORLD.barrier()
""")
    run = python("-m", "pytest", "--timeout", 60, ranks=2, status=1, folder=tmp_path)
    assert "the cause" in run.stderr and "FAILED on rank 1: test_one_rank.py" in run.stderr
