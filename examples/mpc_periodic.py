"""Nonlinear diffusion with periodic sides, by dolfinx_mpc.

    ∂u/∂t = ∇·((1 + u²) ∇u),   u(1, y) = u(0, y),   no flux at the top and the bottom.

dolfinx_mpc's `NonlinearProblem` builds a SNES of its own, which `patched` reaches.
"""

from mpi4py import MPI

import dolfinx_mpc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_aa

domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
V = fem.functionspace(domain, ("Lagrange", 1))
periodic = dolfinx_mpc.MultiPointConstraint(V)
periodic.create_periodic_constraint_geometrical(
    V, lambda x: np.isclose(x[0], 1), lambda x: np.array([x[0] - 1, x[1], x[2]]), []
)
periodic.finalize()

u, u_old = fem.Function(periodic.function_space), fem.Function(periodic.function_space)
u.interpolate(lambda x: 1 + np.sin(2 * np.pi * x[0]) * x[1])
v, dt = ufl.TestFunction(V), fem.Constant(domain, 1e-3)
F = ((u - u_old) / dt * v + (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
J = ufl.derivative(F, u, ufl.TrialFunction(V))

options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
with dolfinx_aa.patched():
    problem = dolfinx_mpc.NonlinearProblem(F, u, periodic, J=J, petsc_options=options)

for _ in range(10):
    u_old.x.array[:] = u.x.array
    problem.solve()

energy = domain.comm.allreduce(fem.assemble_scalar(fem.form(u**2 * ufl.dx)))
if domain.comm.rank == 0:
    print(problem.solver.getPythonContext().result)
    print(f"energy {energy:.10f}")
