"""Solves whose iteration stays PETSc's, at full resolution for two steps."""

import os
from typing import Any

from benchmarks.running import processes
from benchmarks.suites.steps import Table, against_the_script, tracker

CASES = os.environ.get("BENCHMARK_HAND_OVERS", "signorini damage trust-region").split()
METHODS = ["auto", "script"]


def _measured(case: str, method: str) -> dict[str, Any]:
    return processes.measured(case, method, "--size", "full", "--steps", 2, "--warm-steps", 2)


class HandOvers:
    """Meshing, and a whole run that compiles, come before the measured run."""

    params = (CASES, METHODS)
    param_names = ("case", "method")
    timeout = 900

    def setup_cache(self) -> Table:
        table = {(case, method): _measured(case, method) for case in CASES for method in METHODS}
        return against_the_script(table)

    track_sub_iterations = tracker("sub_iterations", "iterations")
    track_seconds = tracker("seconds", "seconds")
    track_time_over_newton = tracker("ratio", "ratio")
