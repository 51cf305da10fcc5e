"""``study``: runs one of the studies."""

import argparse
import inspect
from pathlib import Path

from mpi4py import MPI

from ..errors import UsageError
from ..reports.report import Report
from ..running import registry


def study(given: argparse.Namespace) -> None:
    """Run it on one rank, with the flags that it takes."""
    run = registry.find("studies", given.name)
    if MPI.COMM_WORLD.size > 1:
        raise UsageError("Studies run on one rank. For more, use compare or scaling.")
    flags = {name: value for name in ("cases", "race") if (value := getattr(given, name))}
    if unknown := flags.keys() - inspect.signature(run).parameters.keys():
        raise UsageError(f"The study {given.name} takes no --{min(unknown)}.")
    out = given.out or Path("out", f"study-{given.name}")
    run(given.size, Report(out, f"Study: {given.name}"), **flags)
