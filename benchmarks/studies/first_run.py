"""What a short script gains before its kernels are built: on one core, from an empty cache."""

import compileall
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import geometric_mean
from typing import Any

import pandas as pd

import dolfinx_aa

from ..reports.report import Report
from ..running import registry
from ..running.fresh import Launch, launch

SHORT_CASES = (
    "aggregation",
    "cavity-floating",
    "cavity-pinned",
    "consolidation",
    "dg-burgers",
    "reservoir-gamg",
    "rolled-beam",
    "tabulated-law",
)
"""The everyday cases whose scripts take from 0.5 to 5 s."""

_RUNS = "first", "second", "third", "warm"
_TIME_LIMIT = 300.0


def first_run(size: str, report: Report, cases: list[str] | None = None) -> None:
    """Any everyday case may be named."""
    names = registry.chosen(cases or list(SHORT_CASES), registry.collect("cases", "EVERYDAY"))
    compileall.compile_dir(dolfinx_aa.__path__[0], quiet=2)  # as pip does
    with _on_one_core():
        table = pd.DataFrame(measure(name, size) for name in names)
    first, third, warm = (geometric_mean(table[run]) for run in ("first", "third", "warm"))
    report.lead(
        f"The speed-up over the script is {first:.2f} in a first run (at least "
        f"{table['first'].min():.2f}), {third:.2f} in the third and {warm:.2f} with a full cache, "
        "in geometric mean."
    )
    report.table("first-run", table, "Speed-ups over the script, run after run", markdown=True)
    report.text(
        "Each run is a new process on one core. Its time is that of importing the solver, building "
        "it and solving, with FFCx's cache full. The first run starts with an empty kernel cache."
    )


def measure(name: str, size: str) -> dict[str, Any]:
    """One row of the table."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:

        def seconds(**how: Any) -> float:
            return _seconds(name, launch(name, size, cache, _TIME_LIMIT, **how))

        stock = seconds(method="script")  # which also fills FFCx's cache
        times = [seconds() for _ in _RUNS[:-1]]
        seconds(waits=True)
        times.append(seconds())
    ratios = {run: stock / each for run, each in zip(_RUNS, times, strict=True)}
    print(f"{name}:", *(f"{run} {ratio:.2f}" for run, ratio in ratios.items()), flush=True)
    return {"case": name, "script_s": stock, **ratios}


def _seconds(name: str, launched: Launch) -> float:
    if not launched.run.converged:
        raise RuntimeError(f"A run of {name} has failed: {launched.run.note}")
    return launched.run.seconds + launched.import_seconds


@contextmanager
def _on_one_core() -> Iterator[None]:
    """New processes inherit it. Where the system cannot bind them, they have all cores."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


STUDIES = {"first-run": first_run}
