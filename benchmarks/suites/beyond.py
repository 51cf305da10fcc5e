"""Staggered loops and rescues, at small size. Only work is counted."""

import os
from typing import Any

from benchmarks.suites.steps import Table, tracker

LOOP_CASES = os.environ.get("BENCHMARK_LOOPS", "fracture-at2 footing joule").split()
HARD_CASES = os.environ.get("BENCHMARK_HARD", "bushing dry-soil ignition paste whip").split()


def _measured(needs: str, cases: list[str], measure: Any) -> Table:
    """Empty for a commit that lacks this name of the plug-in's."""
    from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

    import dolfinx_aa

    is_there = hasattr(dolfinx_aa, needs) or hasattr(dolfinx_aa.Result, needs)
    return {(case, "auto"): measure(case) for case in cases if is_there}


def _loop(case: str) -> dict[str, Any]:
    from benchmarks.cases import Setup, loops
    from benchmarks.methods.staggered import run_loop

    run = run_loop(loops.LOOPS[case](Setup()), accelerates=True, is_stock=False)
    return {"converged": True, "sweeps": sum(run.sweeps)}


def _rescue(case: str) -> dict[str, Any]:
    from benchmarks.cases import Setup, hard
    from benchmarks.methods.rescue import rescued

    result = rescued(hard.HARD[case](Setup()), "bt")
    record = {"converged": result.converged, "note": str(result)}
    return record | {"jacobians": result.jacobian_assemblies, "steps": result.sub_iterations}


class Staggered:
    """`fixed_point` on the plug-in's solvers."""

    params = (LOOP_CASES, ["auto"])
    param_names = ("case", "method")
    timeout = 900

    def setup_cache(self) -> Table:
        return _measured("Anderson", LOOP_CASES, _loop)

    def setup(self, table: Table, case: str, method: str) -> None:
        if not table:
            raise NotImplementedError  # how asv is told to skip

    track_outer_iterations = tracker("sweeps", "sweeps")


class Rescue:
    """The counts include Newton's failure."""

    params = (HARD_CASES, ["auto"])
    param_names = ("case", "method")
    timeout = 900

    def setup_cache(self) -> Table:
        return _measured("rescued_by", HARD_CASES, _rescue)

    def setup(self, table: Table, case: str, method: str) -> None:
        if not table:
            raise NotImplementedError

    track_sub_iterations = tracker("steps", "iterations")
    track_jacobians = tracker("jacobians", "assemblies")
