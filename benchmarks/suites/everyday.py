"""A quick part of the everyday set, at sizes where the solver's own time and memory show."""

import os
from typing import Any

from benchmarks.running import processes
from benchmarks.suites.steps import Table, against_the_script, tracker

# At full resolution, each for about a second of its script's time. None is in the check set.
STEPS = {"aggregation": 1000, "cavity-floating": 1, "melting": 35, "rubber-block": 4}
STEPS |= {"two-materials": 10}
CASES = os.environ.get("BENCHMARK_EVERYDAY", " ".join(STEPS)).split()
METHODS = ["auto", "script"]


def _measured(case: str, method: str) -> dict[str, Any]:
    steps = STEPS.get(case, 10)
    arguments = "--size", "full", "--steps", steps, "--warm-steps", steps, "--repeats", 3
    try:
        return processes.measured(case, method, *arguments, "--error")
    except RuntimeError as error:
        return {"converged": False, "note": str(error)}


class Everyday:
    """Meshing, and a whole run that compiles, come before the measured runs."""

    params = (CASES, METHODS)
    param_names = ("case", "method")
    timeout = 900

    def setup_cache(self) -> Table:
        table = {(case, method): _measured(case, method) for case in CASES for method in METHODS}
        return against_the_script(table)

    def setup(self, table: Table, case: str, method: str) -> None:
        if table[case, method]["note"].startswith("not applicable"):
            raise NotImplementedError  # how asv is told to skip

    track_sub_iterations = tracker("sub_iterations", "iterations")
    track_linear_iterations = tracker("linear_iterations", "iterations")
    track_jacobians = tracker("jacobians", "assemblies")
    track_seconds = tracker("seconds", "seconds")
    track_time_over_newton = tracker("ratio", "ratio")
    track_added_memory = tracker("added_bytes", "bytes")
    track_error = tracker("error", "relative")
