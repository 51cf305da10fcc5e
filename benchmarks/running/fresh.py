"""Runs the plug-in on a case once, in a new process, as a user's script would run.

So nothing is left in memory from an earlier run, and a crash or a hang costs one row.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

from dolfinx import jit

import dolfinx_aa

from ..cases import Setup
from ..methods.plugin import auto
from ..methods.script import script
from . import processes, registry
from .run import Run, march, warm_up


def cold_and_warm(name: str, size: str, time_limit: float) -> tuple[Run, Run]:
    """A run with an empty kernel cache, and one with a full one. FFCx's cache is full in both."""
    for is_last_try in (False, True):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
            cold, ffcx_compiled = _launch(name, size, cache, time_limit)
            if not cold.converged:
                return cold, cold
            if is_last_try or not ffcx_compiled:
                # A short run ends before its kernels are built.
                _launch(name, size, cache, time_limit, waits=True)
                warm = _launch(name, size, cache, time_limit)[0]
                break
    return cold, warm


def _launch(
    name: str, size: str, cache: str, time_limit: float, waits: bool = False
) -> tuple[Run, bool]:
    settings = {"DOLFINX_AA_CACHE_DIR": cache, "DOLFINX_AA_REPRODUCIBLE": str(int(waits))}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.pickle")
        try:
            process = subprocess.run(
                processes.command(name, size, path, module="running.fresh"),
                env=processes.serial_environment() | settings,
                capture_output=True,
                text=True,
                timeout=time_limit,
            )
        except subprocess.TimeoutExpired:
            return Run(note=f"stopped after {time_limit:.0f} s"), False
        if process.returncode:
            last_words = process.stderr.strip().rpartition("\n")[2][:200]
            return Run(note=f"exit status {process.returncode}: {last_words}"), False
        return pickle.loads(path.read_bytes())


def main() -> None:
    """Take the case, its size and the file for the result from the command line."""
    name, size, path = sys.argv[1:]
    build = registry.find("cases", name)
    # Imports, the first call of each library and FFCx's kernels are outside the peers' time too.
    warm_up(build(Setup("small")), script)
    warm_up(case := build(Setup(size)), script, steps=0)
    _ = dolfinx_aa.NonlinearProblem, dolfinx_aa.AndersonImplicitizedSolver
    ffcx_cache = jit.get_options()["cache_dir"]
    before = len(os.listdir(ffcx_cache))
    run = march(case, auto)
    Path(path).write_bytes(pickle.dumps((run, len(os.listdir(ffcx_cache)) > before)))
