"""``make demo``: one changed line, on 3D nonlinear diffusion."""

from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver

from dolfinx_aa import AndersonImplicitizedSolver

from .cases import Setup
from .cases.diffusion import NONLINEAR
from .methods.deprecation import no_deprecation_notices
from .running.progress import progress


def main(size: str = "full") -> None:
    """Solve with both classes, with the same settings, and print what they took."""
    comm = MPI.COMM_WORLD
    say = print if comm.rank == 0 else lambda *_: None
    case = NONLINEAR(Setup(size))
    problem_class = getattr(petsc, "NewtonSolverNonlinearProblem", petsc.NonlinearProblem)
    with no_deprecation_notices():
        problem = problem_class(case.F, case.u, case.bcs)
    start = case.state()
    say(f"u' = div((1 + u^2) grad u): {case.unknowns} unknowns, {case.steps} steps of {case.dt}")

    def run(label: str, solver_class: Any, steps: int) -> tuple[float, int, np.ndarray]:
        case.restore(start)
        began, iterations = perf_counter(), 0
        with no_deprecation_notices():
            solver = solver_class(comm, problem)
        # The two classes read rtol differently, so both get the same absolute tolerance.
        solver.rtol, solver.atol = 0.0, 1e-13
        solver.krylov_solver.setType("gmres")
        solver.krylov_solver.getPC().setType("jacobi")
        for _ in progress(label, range(steps)):
            count, _ = solver.solve(case.u)
            iterations += solver.result.sub_iterations if hasattr(solver, "result") else count
            case.advance()
        return perf_counter() - began, iterations, case.u.x.array.copy()

    first = run("Compiling kernels (once)", AndersonImplicitizedSolver, 1)[0]
    newton = run("Newton-Krylov", NewtonSolver, case.steps)
    ours = run("dolfinx_aa", AndersonImplicitizedSolver, case.steps)
    difference = comm.allreduce(np.abs(ours[2] - newton[2]).max(), MPI.MAX)
    say(f"Newton-Krylov  {newton[0]:6.2f} s  {newton[1]} iterations")
    say(f"dolfinx_aa     {ours[0]:6.2f} s  {ours[1]} sub-iterations (warm-up: {first:.2f} s)")
    say(f"Speed-up       {newton[0] / ours[0]:6.1f} x")
    say(f"Difference     {difference:.1e}")


if __name__ == "__main__":
    main()
