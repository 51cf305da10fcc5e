"""One rank of one run of a script. Takes a job as JSON, the script, and the script's arguments.

Slurm job files name this module, so it stays here.
"""

import importlib
import json
import os
import resource
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numpy as np

from ..location import IS_INSTALLED, PACKAGE, ROOT
from ..reports import provenance, records
from ..running import machine

_LEAST_COMPILATION = 0.05  # seconds in child processes; asking a compiler its version takes less


def main() -> None:
    """Run the script, and have rank 0 write the record."""
    job, script, comm = json.loads(sys.argv[1]), Path(sys.argv[2]), MPI.COMM_WORLD
    sys.argv, path = sys.argv[2:], Path(job["out"])
    if job["is_repeat"] and not comm.bcast(comm.rank == 0 and _has_compiled(path)):
        return
    if comm.rank == 0 and not job["is_repeat"]:
        records.make_room(path)
    comm.barrier()  # any rank may write a failure from here on
    record = records.failed(script.name, job["method"], job["ranks"], "") | job.get("labels", {})
    record["arguments"] = sys.argv[1:]
    try:
        machine.require_ranks(comm, job["ranks"])
        record |= _measure(script, job, comm)
    except BaseException as error:
        traceback.print_exc()
        record["note"] = "".join(traceback.format_exception_only(error)).strip()[-300:]
        records.write(path, record | provenance.collect(script))
        if comm.size > 1:  # the other ranks may be waiting for this one
            sys.stdout.flush()
            comm.Abort(1)
        sys.exit(1)
    if comm.rank == 0:
        records.write(path, record | provenance.collect(script))
        if record.get("refused"):
            print(record["note"], file=sys.stderr)


def _has_compiled(path: Path) -> bool:
    return path.exists() and bool(records.read(path).get("compiled"))


def _measure(script: Path, job: dict[str, Any], comm: MPI.Intracomm) -> dict[str, Any]:
    source = script.read_bytes()
    if b"petsc4py.init(" in source:  # PETSc is about to start, before the script can do this
        importlib.import_module("petsc4py").init(sys.argv)
    from .meter import Meter

    meter, module = Meter(), ModuleType("__main__")
    module.__file__ = str(script)
    with meter.watching(job["method"]):
        _step_aside(script, module)
        comm.barrier()
        began, children = perf_counter(), _seconds_in_children()
        try:
            exec(compile(source, script, "exec", dont_inherit=True), vars(module))
        except SystemExit as end:
            if end.code not in (None, 0):
                raise
        seconds, children = perf_counter() - began, _seconds_in_children() - children
    if not (summary := meter.summary(comm)):
        note = (
            f"{script.name} solved nothing with NewtonSolver or NonlinearProblem, so there is "
            "nothing to measure."
        )
        return {"note": note, "refused": True}
    return summary | {
        "script_seconds": comm.allreduce(seconds, MPI.MAX),
        "compiled": summary["converged"] and comm.allreduce(children, MPI.MAX) > _LEAST_COMPILATION,
        "oversubscribed": machine.is_oversubscribed(comm),
        "quantities": _numbers(vars(module), job.get("quantities", [])),
    }


def _step_aside(script: Path, module: ModuleType) -> None:
    """Make this process look as it would under ``python script.py``."""
    if not IS_INSTALLED:  # the script may have a `benchmarks` or `meshes` of its own
        for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
            del sys.modules[name]
        if sys.path[-1] == os.fspath(ROOT):
            sys.path.pop()
    sys.path.insert(0, str(script.parent))
    sys.modules["__main__"] = module
    MPI.Finalize = lambda: None  # the record needs MPI; mpi4py still ends it at exit


def _seconds_in_children() -> float:
    """Processor time of the processes that have ended, such as FFCx's compiler and ours."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _numbers(variables: dict[str, Any], names: list[str]) -> dict[str, float]:
    """The named variables that are numbers. A list gives its last entry."""
    found = {}
    for name in variables.keys() & set(names):
        value = variables[name]
        value = value[-1] if isinstance(value, list | tuple) and value else value
        with suppress(TypeError, ValueError, IndexError):
            array = np.asarray(getattr(value, "value", value))  # a Constant has a value
            if array.dtype.kind in "biufc" and array.ndim <= 1:
                found[name] = float(array.ravel()[-1].real)
    return found
