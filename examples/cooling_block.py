"""A hot cube cools through its walls: T′ = div((1 + T²)∇T), with T = 0 on the boundary.

This is a plain DOLFINx script, with Newton's method. docs/tutorial.md follows it.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=24, help="a side")
parser.add_argument("--dt", type=float, default=5e-4)
parser.add_argument("--steps", type=int, default=20)
given = parser.parse_args()

comm = MPI.COMM_WORLD
domain = mesh.create_unit_cube(comm, given.cells, given.cells, given.cells)
V = fem.functionspace(domain, ("Lagrange", 1))
T, T_old, v = fem.Function(V, name="T"), fem.Function(V), ufl.TestFunction(V)
T.interpolate(lambda x: np.prod(np.sin(np.pi * x), axis=0))
walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x * (1 - x), 0).any(axis=0))

dt = fem.Constant(domain, given.dt)
F = (T - T_old) * v * ufl.dx + dt * (1 + T**2) * ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx
bcs = [fem.dirichletbc(0.0, walls, V)]
options = {
    "snes_rtol": 1e-8,
    "snes_error_if_not_converged": True,
    "ksp_type": "gmres",
    "pc_type": "jacobi",
}
problem = NonlinearProblem(F, T, bcs=bcs, petsc_options_prefix="heat_", petsc_options=options)

for _ in range(given.steps):
    T_old.x.array[:] = T.x.array
    problem.solve()

heat = comm.allreduce(fem.assemble_scalar(fem.form(T * ufl.dx)))
if comm.rank == 0:
    print(f"heat = {heat:.10f}")
