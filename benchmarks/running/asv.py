"""Runs asv, and reads its results."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

from ..location import ROOT

Results = dict[tuple[str, str, str], float | None]
"""By series, case and method. None is a failure, and NaN is a skip or an expected blow-up."""


def asv(*arguments: str, folder: Path = ROOT, package: Path | None = None) -> int:
    """Run asv with no prompt. ``package`` is a folder that holds the dolfinx_aa to measure."""
    paths = os.pathsep.join(filter(None, [str(package or ""), os.environ.get("PYTHONPATH")]))
    # asv gives the first to a suite, but the processes that a suite starts see only the second.
    names = ("ASV_PYTHONPATH", "PYTHONPATH") if package else ()
    environment = os.environ | dict.fromkeys(names, paths)
    command = [sys.executable, "-m", "asv", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL).returncode


def measure_here(commit: str, folder: Path, package: Path) -> int:
    """Measure with the DOLFINx of this Python, and file the results under ``commit``."""
    asv("machine", "--yes", folder=folder)
    existing = f"--environment=existing:{sys.executable}"
    return asv(
        "run",
        existing,
        "--set-commit-hash",
        commit,
        "--show-stderr",
        folder=folder,
        package=package,
    )


def read_asv(path: Path, prefix: str = "") -> Results:
    """The values in one of asv's result files, of the benchmarks that start with ``prefix``."""
    stored, results = json.loads(path.read_text()), Results()
    for name, columns in stored["results"].items():
        if not name.startswith(prefix):
            continue
        series = name.rpartition(".")[2].removeprefix("track_")
        entry = dict(zip(stored["result_columns"], columns, strict=False))
        pairs = list(itertools.product(*entry["params"]))
        for (case, method), value in zip(
            pairs, entry["result"] or [None] * len(pairs), strict=True
        ):
            results[series, case.strip("'"), method.strip("'")] = value
    return results
