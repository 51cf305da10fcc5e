"""Counts one step's iterations and messages under the plug-in, on the ranks of this MPI job."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

import dolfinx_aa

from ..cases import Setup
from ..methods.script import scripted
from . import registry
from .clock import Clock


def main() -> None:
    """Take the case, its resolution and the file for the result from the command line."""
    name, resolution, path = sys.argv[1:]
    comm, case = MPI.COMM_WORLD, registry.build(name, Setup("full", resolution=float(resolution)))
    classes = dolfinx_aa.NonlinearProblem, dolfinx_aa.AndersonImplicitizedSolver
    solver, solve = scripted(case, *classes, own_factor=False, reproducible=True)
    Clock(replace(case, steps=1)).start_step()
    PETSc.Log.begin()
    with (event := PETSc.Log.Event("step")):
        solve()
    result, petsc = solver.result, event.getPerfInfo()
    row = {"case": name, "ranks": comm.size, "unknowns": case.unknowns}
    row |= {"converged": result.converged, "operator": result.operator}
    row |= {"count": result.newton_iterations, "linear_iterations": result.linear_iterations}
    row["reductions"] = result.reductions + int(petsc["numReductions"])
    row["messages"] = round(comm.allreduce(petsc["numMessages"]) / comm.size)
    row["exchanges"] = result.ghost_exchanges
    if comm.rank == 0:
        Path(path).write_text(json.dumps(row))
