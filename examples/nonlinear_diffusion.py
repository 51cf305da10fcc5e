"""u′ = div((1 + u²)∇u) on the unit cube, with u = 0 on the boundary, by backward Euler.

This is a NewtonSolver script with one changed line.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NewtonSolverNonlinearProblem

import dolfinx_aa

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16)
V = fem.functionspace(domain, ("Lagrange", 1))
u, u_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.prod(np.sin(np.pi * x), axis=0))
boundary = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x * (1 - x), 0).any(axis=0))

dt = fem.Constant(domain, 1e-3)
F = (u - u_old) / dt * v * ufl.dx + (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = NewtonSolverNonlinearProblem(F, u, [fem.dirichletbc(0.0, boundary, V)])
solver = dolfinx_aa.AndersonImplicitizedSolver(domain.comm, problem)  # was NewtonSolver(...)

for _ in range(10):
    u_old.x.array[:] = u.x.array
    solver.solve(u)

peak = domain.comm.allreduce(u.x.array.max(), MPI.MAX)
if domain.comm.rank == 0:
    print(solver.result)
    print(f"peak {peak:.10f}")
