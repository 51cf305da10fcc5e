"""A shallow arch under more than its limit load. Newton stays at the fold; the rescue snaps it."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_aa

comm = MPI.COMM_WORLD
domain = mesh.create_rectangle(comm, [[-5, 0], [5, 0.2]], [40, 2])
domain.geometry.x[:, 1] += 0.8 * (1 - (domain.geometry.x[:, 0] / 5) ** 2)
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u = fem.Function(V, name="u")

deformation = ufl.Identity(2) + ufl.grad(u)
strain = (deformation.T * deformation - ufl.Identity(2)) / 2
energy = (ufl.inner(strain, strain) + ufl.tr(strain) ** 2 + 3e-3 * u[1]) * ufl.dx
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0]), 5))

problem = dolfinx_aa.NonlinearProblem(
    ufl.derivative(energy, u),
    u,
    bcs=[fem.dirichletbc(np.zeros(2), ends, V)],
    petsc_options_prefix="arch_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True},
    rescue=True,
)
problem.solve()

sag = comm.allreduce(-u.x.array[1::2].min(), MPI.MAX)
if comm.rank == 0:
    print(f"{problem.result}\nsag = {sag:.6f}")
