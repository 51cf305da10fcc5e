"""Runs a script with DOLFINx's Newton classes swapped, or compared with the plug-in."""

import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.interfaces.newton_solver import AndersonImplicitizedSolver
from dolfinx_aa.interfaces.nonlinear_problem import NonlinearProblem
from dolfinx_aa.tools import comparison
from dolfinx_aa.tools.sites import Site


def run(script: str, compare: bool) -> None:
    """Run ``script`` with the present ``sys.argv``. Its exit status passes through."""
    sites: dict[str, Site] = {}
    solved: set[type] = set()
    newton = importlib.import_module("dolfinx.nls.petsc")
    swaps: list[tuple[Any, str, type, Any]] = [
        (newton, "NewtonSolver", AndersonImplicitizedSolver, comparison.comparing_newton_solver)
    ]
    if compat.HAS_SNES_PROBLEM:
        swaps.append(
            (
                fem.petsc,
                "NonlinearProblem",
                NonlinearProblem,
                comparison.comparing_nonlinear_problem,
            )
        )
    for module, name, ours, comparing in swaps:
        replacement = comparing(getattr(module, name), sites) if compare else _noting(ours, solved)
        setattr(module, name, replacement)

    sys.path[0] = str(Path(script).resolve().parent)
    try:
        runpy.run_path(script, run_name="__main__")
    finally:
        reports = [site.report() for site in sites.values() if site.solves]
        if MPI.COMM_WORLD.rank == 0 and reports:
            print("\ndolfinx_aa --compare", *reports, sep="\n", flush=True)
        elif MPI.COMM_WORLD.rank == 0 and not solved:
            print(
                "dolfinx_aa: the script never solved anything with NewtonSolver or "
                "NonlinearProblem, so nothing was swapped or compared.",
                file=sys.stderr if not compare else sys.stdout,
                flush=True,
            )


def _noting(base: Any, solved: set[type]) -> type:
    def solve(self: Any, *arguments: Any, **keywords: Any) -> Any:
        solved.add(base)
        return base.solve(self, *arguments, **keywords)

    return type(base.__name__, (base,), {"solve": solve})
