"""Two species that react and diffuse, as a block system written for scifem's Newton solvers.

Those solvers keep their Newton loop to themselves, so the call that builds one is replaced.
`NonlinearProblem` takes the same lists of forms, unknowns and boundary conditions.
"""

from mpi4py import MPI

import numpy as np
import scifem
import ufl
from dolfinx import fem, mesh

import dolfinx_aa

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
V, Q = (fem.functionspace(domain, ("Lagrange", 1)) for _ in range(2))
a, a_old, b, b_old = (fem.Function(space) for space in (V, V, Q, Q))
v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
b.x.array[:] = 1.0
bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]

dt, rate = fem.Constant(domain, 1e-2), 10 * a * b
residual = ((a - a_old) / dt + rate) * v + ufl.inner(ufl.grad(a), ufl.grad(v))
residual += ((b - b_old) / dt + rate) * q + 0.1 * ufl.inner(ufl.grad(b), ufl.grad(q))
F = list(ufl.extract_blocks(residual * ufl.dx))

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
solver = dolfinx_aa.NonlinearProblem(  # was scifem.BlockedNewtonSolver
    F,
    [a, b],
    bcs=bcs,
    petsc_options=options | {"snes_error_if_not_converged": True},  # which scifem does unasked
    petsc_options_prefix="species_",
)

for _ in range(10):
    a_old.x.array[:], b_old.x.array[:] = a.x.array, b.x.array
    solver.solve()

left = scifem.assemble_scalar(b * ufl.dx)
if domain.comm.rank == 0:
    print(solver.result)
    print(f"left of b {left:.10f}")
