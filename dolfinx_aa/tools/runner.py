"""Runs a script or a module with the stock Newton classes swapped, or compared with the plug-in."""

import json
import os
import runpy
import shlex
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx_aa.jit import cache, compiler
from dolfinx_aa.problem.preparation import preparing
from dolfinx_aa.tools import wording
from dolfinx_aa.tools.clock import Stopwatch, timing_ffcx
from dolfinx_aa.tools.comparison import comparing_classes
from dolfinx_aa.tools.database import remembering_deletions
from dolfinx_aa.tools.page import page
from dolfinx_aa.tools.patching import Usage, plugin_classes
from dolfinx_aa.tools.swapping import swapped
from dolfinx_aa.tools.trial import Trial
from dolfinx_aa.tools.verdict import findings

# Asked now, since a script may finalize MPI.
_IS_FIRST, _RANKS = MPI.COMM_WORLD.rank == 0, MPI.COMM_WORLD.size


def run_swapped(target: str, is_module: bool) -> None:
    """Run it with the plug-in and the present ``sys.argv``. Its exit status passes through."""
    usage = Usage()
    try:
        with swapped(plugin_classes({}, usage)):
            _run(target, is_module)
    finally:
        if _IS_FIRST and not usage.has_solved():
            print(wording.NOTHING_SOLVED, file=sys.stderr, flush=True)


def run_preparing(target: str, is_module: bool) -> None:
    """As `run_swapped`, and build all its kernels. It fails if a later run could not find them."""
    if complaint := cache.trouble():
        sys.exit(f"dolfinx_aa cannot prepare: {complaint}.")
    try:
        with preparing(), swapped(plugin_classes({})):
            _run(target, is_module)
    except SystemExit as end:
        if end.code:
            raise
    if compiler.has_failed():
        sys.exit("dolfinx_aa could not build every kernel. Set CC to GCC or Clang.")
    if _IS_FIRST:
        count, seconds = compiler.libraries_loaded(), compiler.seconds_waited()
        said = f"dolfinx_aa has {count} libraries for this script in {cache.location()}"
        print(f"{said}, after {seconds:.1f} s of compiling.", file=sys.stderr, flush=True)


def run_trial(
    target: str, is_module: bool, start_up: float, json_file: Path | None, report: Path | None
) -> None:
    """Run it with both solvers, and report however it ends.

    The first rank reports alone: after an exception the others might never join a reduction.

    Args:
        target: A script or a module.
        is_module: Which.
        start_up: The seconds that importing DOLFINx has taken, which are the script's too.
        json_file: Where to write the findings as JSON.
        report: Where to write them as a page.
    """
    command = shlex.join(["-m"] * is_module + [target, *sys.argv[1:]])
    trial = Trial(Path.cwd().resolve() if is_module else Path(target).resolve().parent)
    watch, stopped_by = Stopwatch(), None
    try:
        with timing_ffcx(), remembering_deletions(), swapped(comparing_classes(trial)), watch:
            _run(target, is_module)
    except BaseException as error:
        if not isinstance(error, SystemExit):
            stopped_by = type(error).__name__
        elif error.code:
            stopped_by = f"sys.exit({error.code})"
        raise
    finally:
        trial.is_over = True
        if _IS_FIRST:
            seconds = start_up + watch.seconds - trial.overhead
            about = {"command": command, "ranks": _RANKS, "stopped_by": stopped_by}
            _publish(findings(list(trial.sites.values()), seconds, **about), json_file, report)


def _publish(found: dict, json_file: Path | None, report: Path | None) -> None:
    print(wording.text(found) if found["sites"] else wording.NOTHING_SOLVED, flush=True)
    try:
        if json_file:
            json_file.write_text(json.dumps(found, indent=1) + "\n")
        if report:
            report.write_text(page(found), encoding="utf-8", errors="replace")
    except OSError as error:
        sys.exit(f"dolfinx_aa cannot write {error.filename}: {error.strerror}.")


def _run(target: str, is_module: bool) -> None:
    if is_module:
        runpy.run_module(target, run_name="__main__", alter_sys=True)
        return
    path = list(sys.path)
    # The script's folder takes the place of the working folder, which `python -m` has put first.
    is_working_folder = bool(path) and Path(path[0]).resolve() == Path.cwd().resolve()
    sys.path[: int(is_working_folder)] = [str(Path(target).resolve().parent)]
    try:
        # Absolute, as Python makes it, since the script may change folder.
        runpy.run_path(os.path.abspath(target), run_name="__main__")
    finally:
        sys.path[:] = path
