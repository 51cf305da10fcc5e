"""Runs the plug-in on a case once, in a new process, as a user's script would run.

So nothing is left in memory from an earlier run, and a crash or a hang costs one row.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

from dolfinx import jit

import dolfinx_aa

from ..cases import Setup
from ..methods.plugin import auto
from ..methods.script import script
from . import processes, registry
from .run import Run, march, warm_up


class Launch(NamedTuple):
    """A run, whether FFCx compiled in it, and the time to import the plug-in's classes for it."""

    run: Run
    ffcx_compiled: bool = False
    import_seconds: float = 0.0


def cold_and_warm(name: str, size: str, time_limit: float) -> tuple[Run, Run]:
    """A run with an empty kernel cache, and one with a full one. FFCx's cache is full in both."""
    for is_last_try in (False, True):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
            cold, ffcx_compiled, _ = launch(name, size, cache, time_limit)
            if not cold.converged:
                return cold, cold
            if is_last_try or not ffcx_compiled:
                # A short run ends before its kernels are built.
                launch(name, size, cache, time_limit, waits=True)
                warm = launch(name, size, cache, time_limit).run
                break
    return cold, warm


def launch(
    name: str, size: str, cache: str, time_limit: float, waits: bool = False, method: str = "auto"
) -> Launch:
    """One run with this kernel cache. If it ``waits``, it compiles all that it needs at once."""
    settings = {"DOLFINX_AA_CACHE_DIR": cache, "DOLFINX_AA_REPRODUCIBLE": str(int(waits))}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.pickle")
        try:
            process = subprocess.run(
                processes.command(name, size, method, path, module="running.fresh"),
                env=processes.serial_environment() | settings,
                capture_output=True,
                text=True,
                timeout=time_limit,
            )
        except subprocess.TimeoutExpired:
            return Launch(Run(note=f"stopped after {time_limit:.0f} s"))
        if process.returncode:
            last_words = process.stderr.strip().rpartition("\n")[2][:200]
            return Launch(Run(note=f"exit status {process.returncode}: {last_words}"))
        return pickle.loads(path.read_bytes())


def main() -> None:
    """Take the case, its size, the method and the file for the result from the command line."""
    name, size, method, path = sys.argv[1:]
    build = registry.find("cases", name)
    # Imports, the first call of each library and FFCx's kernels are outside the peers' time too.
    warm_up(build(Setup("small")), script)
    warm_up(case := build(Setup(size)), script, steps=0)
    began = perf_counter()
    if method == "auto":
        _ = dolfinx_aa.NonlinearProblem, dolfinx_aa.AndersonImplicitizedSolver
    import_seconds = perf_counter() - began
    ffcx_cache = jit.get_options()["cache_dir"]
    before = len(os.listdir(ffcx_cache))
    run = march(case, {"auto": auto, "script": script}[method])
    ffcx_compiled = len(os.listdir(ffcx_cache)) > before
    Path(path).write_bytes(pickle.dumps(Launch(run, ffcx_compiled, import_seconds)))
