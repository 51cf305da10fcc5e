"""One case and one method in a process of its own, for asv, scaling and memory figures.

``python -m benchmarks.measure CASE METHOD [options]`` prints a JSON record, or writes it to --out.
"""

import argparse
import ctypes
import json
import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

from benchmarks import registry, winners
from benchmarks.cases import Case, Setup
from benchmarks.clock import on_steps
from benchmarks.methods import Settings
from benchmarks.records import FORMAT
from benchmarks.run import PARTS, march, owned_dofs, tight_newton, warm_up


def measure(given: argparse.Namespace) -> dict[str, Any]:
    """The fastest of the repeats, after a run that compiles."""
    build, method = registry.find("cases", given.case), registry.find("methods", given.method)
    case = build(Setup(given.size, given.dt, given.resolution, given.steps))
    if given.growth != 1:
        stretch = given.growth ** (1 / case.mesh.topology.dim)
        case = build(Setup(given.size, given.dt, case.resolution * stretch, given.steps))
    comm, tuning = case.comm, winners.likely(given.case, given.size)
    settings = Settings(given.depth, options=json.loads(given.options), tuning=tuning)
    warm_up(case, method, settings, steps=given.warm_steps)
    before = _reset_peak_memory()
    runs = [march(case, method, settings)]
    peak = _memory("VmHWM")
    runs += [march(case, method, settings) for _ in range(given.repeats - 1)]
    run = min(runs, key=lambda each: each.seconds)
    owned = np.concatenate(list(owned_dofs(case)))
    final = math.nan if run.final is None else comm.allreduce(np.sum(run.final[owned] ** 2)) ** 0.5
    exact = tight_newton(on_steps(case, run.times)).final if given.error else None
    nodes = comm.allgather(MPI.Get_processor_name())
    cores = comm.allgather(_cores())
    on_my_node = [mine for node, mine in zip(nodes, cores, strict=True) if node == nodes[comm.rank]]
    return {
        "format": FORMAT,
        "case": given.case,
        "method": given.method,
        "ranks": comm.size,
        **run.summary(case, exact),
        **{part: run.total(part) for part in PARTS},
        "solution_norm": float(final),
        "peak_bytes": comm.allreduce(peak),
        "added_bytes": comm.allreduce(peak - before),
        "oversubscribed": bool(comm.allreduce(len(on_my_node) > len(set().union(*on_my_node)))),
        "dimension": case.mesh.topology.dim,
        **_message_costs(case),
    }


def _cores() -> set[int]:
    return (
        os.sched_getaffinity(0)
        if hasattr(os, "sched_getaffinity")
        else set(range(os.cpu_count() or 1))
    )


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
    parser = argparse.ArgumentParser(prog="python -m benchmarks.measure")
    parser.add_argument("case")
    parser.add_argument("method")
    parser.add_argument("--size", default="small")
    parser.add_argument("--dt", type=float)
    parser.add_argument("--resolution", type=float)
    parser.add_argument("--growth", type=float, default=1.0, help="factor on the unknowns")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--depth", type=int, default=10)
    parser.add_argument("--options", default="{}", help="keywords for the plug-in, as JSON")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--warm-steps", type=int, default=2, help="of the run that compiles")
    parser.add_argument("--error", action="store_true", help="also run the reference")
    parser.add_argument("--labels", default="{}", help="more fields for the record, as JSON")
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    try:
        text = json.dumps(measure(given) | json.loads(given.labels))
    except registry.UsageError as error:
        sys.exit(str(error))
    if MPI.COMM_WORLD.rank == 0:
        given.out.write_text(text) if given.out else print(text)


if __name__ == "__main__":
    main()
