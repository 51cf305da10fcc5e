"""What an MPI job can tell of where it runs."""

import os

from mpi4py import MPI


def is_oversubscribed(comm: MPI.Intracomm) -> bool:
    """Whether some node has more ranks than cores for them. Collective."""
    nodes, cores = comm.allgather(MPI.Get_processor_name()), comm.allgather(_cores())
    on_my_node = [mine for node, mine in zip(nodes, cores, strict=True) if node == nodes[comm.rank]]
    return bool(comm.allreduce(len(on_my_node) > len(set().union(*on_my_node))))


def require_ranks(comm: MPI.Intracomm, ranks: int) -> None:
    """The launcher of another MPI starts that many serial runs, which would pass for a result."""
    if comm.size != ranks:
        raise RuntimeError(
            f"The job has {comm.size} rank{'s' * (comm.size > 1)}, not {ranks}. "
            "Use the launcher of the MPI that DOLFINx was built with."
        )


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
