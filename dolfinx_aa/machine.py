"""What this process has to run on: its processor, and the cores and memory that are free."""

import math
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from dolfinx_aa.collective import Collective

# For cgroups v2 and v1: the limit, the use, and the part of that which can be dropped.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_QUOTA_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
# Where Open MPI, MPICH and Intel MPI, MVAPICH, Cray's launcher and srun count a node's ranks.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


@cache
def processor() -> str:
    """What native code depends on: the instruction set and the C library."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(8192).split("\n\n")[0].splitlines()
        model = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))]
    except OSError:
        model = [platform.node()]
    return " ".join([platform.machine(), *platform.libc_ver(), *model])


def features() -> set[str]:
    """Words among which are the processor's features, such as "avx2", if the system tells."""
    return set(processor().split())


def free_cores(ranks: Collective, root: Path = Path("/")) -> int:
    """Those on which this process may start another without taking one from a rank. Collective."""
    node, own = platform.node(), _allowed_cores()
    places = [(node, own)] if ranks.size == 1 else ranks.comm.allgather((node, own))
    neighbours = [cores for name, cores in places if name == node]
    # Ranks outside the communicator, as in an ensemble, cannot be asked where they are bound.
    neighbours += [own] * (_ranks_on_node() - len(neighbours))
    taken = sum(len(cores & own) / len(cores) for cores in neighbours)
    free = min(len(own) - taken, _quota(root) - len(neighbours))
    return max(math.floor(free + 1e-6), 0)


def free_bytes(root: Path = Path("/")) -> float:
    """The least that the machine and each cgroup around the process has free; inf if unknown."""
    free = [math.inf]
    with suppress(OSError, ValueError):
        free.append(1024 * _field(root / "proc/meminfo", "MemAvailable:"))
    for folder in _cgroups(root, "memory"):
        free += (_headroom(folder, *files) for files in _MEMORY_FILES)
    return min(free)


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _ranks_on_node() -> int:
    """Of the whole job. If the launcher does not say, all its ranks may be here."""
    for name in _LOCAL_SIZES:
        if count := re.match(r"\d+", os.environ.get(name, "")):  # Slurm writes 4(x2),3
            return int(count[0])
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD.size if mpi and mpi.Is_initialized() else 1


def _quota(root: Path) -> float:
    """The cores' worth of time that the cgroups allow, as in a container."""
    quotas = [math.inf]
    for folder in _cgroups(root, "cpu"):
        for files in _QUOTA_FILES:
            with suppress(OSError, ValueError):  # no such group here, or its quota is "max"
                words = " ".join((folder / name).read_text() for name in files).split()
                allowed, period = map(int, words)
                quotas.append(allowed / period if allowed > 0 else math.inf)
    return min(quotas)


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's cgroup and of those around it, in v2 and in v1."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for mount in {"", controller}.intersection(controllers.split(",")):
                yield from (root / "sys/fs/cgroup" / mount / g for g in (group, *group.parents))


def _headroom(folder: Path, limit: str, use: str, cached: str) -> float:
    try:
        allowed, used = (int((folder / name).read_text()) for name in (limit, use))
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return math.inf
    with suppress(OSError, ValueError):
        used -= _field(folder / "memory.stat", cached)
    return allowed - used


def _field(file: Path, name: str) -> int:
    words = file.read_text().split()
    return int(words[words.index(name) + 1])
