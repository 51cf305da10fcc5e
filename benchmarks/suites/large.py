"""Three of the large cases, at sizes that just take the paths of large problems."""

import os
from typing import Any

from benchmarks.running import processes
from benchmarks.suites.steps import Table, tracker

RESOLUTIONS = {"sagging-block": 10, "cavity-schur": 9, "wing": 0.25}
CASES = os.environ.get("BENCHMARK_LARGE", " ".join(RESOLUTIONS)).split()
METHODS = ["auto"]


def _measured(case: str, method: str) -> dict[str, Any]:
    size = "--size", "full", "--resolution", RESOLUTIONS[case], "--warm-steps", 3
    return processes.measured(case, method, *size)


class Large:
    """Meshing, and a whole run that compiles, come before the measured run."""

    params = (CASES, METHODS)
    param_names = ("case", "method")
    timeout = 900

    def setup_cache(self) -> Table:
        return {(case, method): _measured(case, method) for case in CASES for method in METHODS}

    track_linear_iterations = tracker("linear_iterations", "iterations")
    track_jacobians = tracker("jacobians", "assemblies")
    track_seconds = tracker("seconds", "seconds")
    track_added_memory = tracker("added_bytes", "bytes")
