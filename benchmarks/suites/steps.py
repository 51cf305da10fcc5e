"""Each case with each method, at small size. One process for each pair fills all seven series."""

import math
import os
from collections.abc import Callable
from typing import Any

from benchmarks.running import processes

CASES = os.environ.get("BENCHMARK_CASES", "fitzhugh-nagumo heat p-laplacian airfoil").split()
METHODS = ["auto", "anderson", "newton", "imex", "explicit"]
MAY_BLOW_UP = {"imex", "explicit"}
VERSION = "1"  # raise it when a case changes, or asv will join unlike results

Table = dict[tuple[str, str], dict[str, Any]]


def tracker(field: str, unit: str) -> Callable[..., float]:
    """A series that reads one field of the records."""

    def track(self: Any, table: Table, case: str, method: str) -> float:
        record = table[case, method]
        if not record["converged"] and method not in MAY_BLOW_UP:  # asv never flags a NaN
            raise RuntimeError(f"{method} failed on {case}: {record['note']}")
        return float(record.get(field, math.nan)) if record["converged"] else math.nan

    track.__dict__.update(unit=unit, version=VERSION)
    return track


def against_the_script(table: Table) -> Table:
    """Give each record its time over that of its case's script, as ``ratio``."""
    for (case, _), record in table.items():
        script = table[case, "script"].get("seconds", math.nan)
        record["ratio"] = record.get("seconds", math.nan) / script
    return table


class Steps:
    """Meshing and compilation come before the timed runs."""

    params = (CASES, METHODS)
    param_names = ("case", "method")
    timeout = 900

    def setup_cache(self) -> Table:
        table: Table = {}
        for case in CASES:
            for method in METHODS:
                try:
                    table[case, method] = processes.measured(
                        case, method, "--error", "--repeats", 5
                    )
                except RuntimeError as error:
                    table[case, method] = {"converged": False, "note": str(error)}
            newton = table[case, "newton"].get("seconds", math.nan)
            for method in METHODS:
                table[case, method]["ratio"] = table[case, method].get("seconds", math.nan) / newton
        return table

    def setup(self, table: Table, case: str, method: str) -> None:
        if table[case, method]["note"].startswith("not applicable"):
            raise NotImplementedError  # how asv is told to skip

    track_sub_iterations = tracker("sub_iterations", "iterations")
    track_linear_iterations = tracker("linear_iterations", "iterations")
    track_seconds = tracker("seconds", "seconds")
    track_time_over_newton = tracker("ratio", "ratio")
    track_peak_memory = tracker("peak_bytes", "bytes")
    track_error = tracker("error", "relative")
    track_drag = tracker("drag", "force")
