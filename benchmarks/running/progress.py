"""The harness's progress bar."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

from tqdm import tqdm


def progress(label: str | None, items: Iterable[Any] | None = None, **keywords: Any) -> tqdm:
    """A bar that shows only if it has a label, on rank 0, and if stderr is a terminal."""
    is_wanted = label is not None and MPI.COMM_WORLD.rank == 0
    disable = None if is_wanted else True  # None leaves it to tqdm's test for a terminal
    return tqdm(items, label, disable=disable, mininterval=0.5, **keywords)
