"""One case and one method in a process of its own, for asv, scaling and memory figures.

``python -m benchmarks.measure CASE METHOD [options]`` prints a JSON record, or writes it to --out.
Slurm job files name this module, so it stays here.
"""

import argparse
import ctypes
import json
import math
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

from .cases import Case, Setup
from .cli.parser import Parser
from .errors import UsageError
from .expert import winners
from .methods import Settings
from .reports import provenance, records
from .running import machine, registry
from .running.clock import on_steps
from .running.run import PARTS, Run, march, owned_dofs, tight_newton, warm_up

_SAMPLES = 500
_LEAST_COMPILATION = 0.1  # seconds; asking a compiler for its version takes less


def measure(given: argparse.Namespace) -> dict[str, Any]:
    """The fastest of the repeats, after a run that compiles."""
    method, setup = (
        registry.find("methods", given.method),
        Setup(given.size, given.dt, given.resolution, given.steps),
    )
    case = registry.build(given.case, setup)
    if given.growth != 1:
        case = _grown(case, setup, given)
    comm, tuning = case.comm, winners.likely(given.case, given.size)
    settings = Settings(given.depth, options=json.loads(given.options), tuning=tuning)
    warm_up(case, method, settings, steps=given.warm_steps)
    before, children = _reset_peak_memory(), os.times().children_user
    runs = [march(case, method, settings)]
    compiled = os.times().children_user - children > _LEAST_COMPILATION
    peak = _memory("VmHWM")
    runs += [march(case, method, settings) for _ in range(given.repeats - 1)]
    run = min(runs, key=lambda each: each.seconds)
    owned = np.concatenate(list(owned_dofs(case)))
    final = math.nan if run.final is None else comm.allreduce(np.sum(run.final[owned] ** 2)) ** 0.5
    exact = tight_newton(on_steps(case, run.times)).final if given.error else None
    return {
        "format": records.FORMAT,
        "case": Path(given.case).name,
        "method": given.method,
        "ranks": comm.size,
        **run.summary(case, exact),
        **{part: run.total(part) for part in PARTS},
        "solution_norm": float(final),
        "peak_bytes": comm.allreduce(peak),
        "added_bytes": comm.allreduce(peak - before),
        "waited_seconds": run.waited_seconds,
        "oversubscribed": machine.is_oversubscribed(comm),
        "dimension": case.mesh.topology.dim,
        **_message_costs(case),
        **({"compiled": compiled, **_details(case, run)} if given.details else {}),
        **(provenance.collect(registry.case_file(given.case)) if comm.rank == 0 else {}),
    }


def _details(case: Case, run: Run) -> dict[str, Any]:
    """Enough to compare answers between processes: each step's count, and some of each field."""
    picks = [dofs[:: 1 + len(dofs) // _SAMPLES] for dofs in owned_dofs(case)]
    samples = [] if run.final is None else [run.final[dofs].tolist() for dofs in picks]
    return {"counts": [row["iterations"] for row in run.rows], "samples": samples}


def _grown(base: Case, setup: Setup, given: argparse.Namespace) -> Case:
    """The case with ``--growth`` times the unknowns, and a step that follows the cell size."""
    resolution = base.resolution * given.growth ** (1 / base.mesh.topology.dim)
    rounded = round(resolution) if isinstance(base.resolution, int) else resolution
    setup = replace(setup, resolution=resolution)
    if given.dt_power and base.dt:
        dt = base.dt * (base.resolution / rounded) ** given.dt_power
        setup = replace(setup, dt=dt, steps=base.steps)
    case = registry.build(given.case, setup)
    if given.growth > 1 and (case.unknowns <= base.unknowns or case.resolution == base.resolution):
        raise UsageError(
            f"This is not weak scaling: the mesh of {given.case} does not grow from resolution "
            f"{base.resolution:g}. Start from a finer --resolution, or take another case."
        )
    return case


def _message_costs(case: Case, repeats: int = 100) -> dict[str, float]:
    """Seconds for one small reduction and one ghost exchange, with no load imbalance."""
    small, costs = np.zeros(24), {}
    actions = {
        "reduction": lambda: case.comm.Allreduce(MPI.IN_PLACE, small),
        "exchange": case.functions[0].x.scatter_forward,
    }
    for name, action in actions.items():
        case.comm.barrier()
        began = perf_counter()
        for _ in range(repeats):
            action()
        costs[f"{name}_seconds"] = (perf_counter() - began) / repeats
    return costs


def _reset_peak_memory() -> float:
    """Give freed pages back, or the run would reuse them unseen. Linux only."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return _memory("VmRSS")


def _memory(name: str) -> float:
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(name):
                return 1024.0 * int(line.split()[1])
    return math.nan


def main() -> None:
    """Parse the command line and measure."""
    parser = Parser(prog=f"python -m {__package__}.measure")
    parser.add_argument("case")
    parser.add_argument("method")
    parser.add_argument("--size", default="small")
    parser.add_argument("--dt", type=float)
    parser.add_argument("--resolution", type=float)
    parser.add_argument("--growth", type=float, default=1.0, help="factor on the unknowns")
    parser.add_argument("--dt-power", type=float, default=0.0, help="with --growth, dt ~ h^this")
    parser.add_argument("--ranks", type=int, help="fail unless the job has this many")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--depth", type=int, default=10)
    parser.add_argument("--options", default="{}", help="keywords for the plug-in, as JSON")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--warm-steps", type=int, default=2, help="of the run that compiles")
    parser.add_argument("--error", action="store_true", help="also run the reference")
    parser.add_argument("--details", action="store_true", help="add counts and sampled values")
    parser.add_argument("--labels", default="{}", help="more fields for the record, as JSON")
    parser.add_argument("--out", type=Path)
    given, comm = parser.parse_args(), MPI.COMM_WORLD
    if given.ranks:
        machine.require_ranks(comm, given.ranks)
    try:
        record = measure(given)
    except UsageError as error:
        record = records.failed(given.case, given.method, comm.size, str(error)) | {"refused": True}
    record |= json.loads(given.labels)
    if comm.rank == 0 and given.out:
        records.make_room(given.out)
        records.write(given.out, record)
    if record.get("refused"):
        sys.exit(record["note"] if comm.rank == 0 else 1)
    if comm.rank == 0 and not given.out:
        print(json.dumps(record))


if __name__ == "__main__":
    main()
