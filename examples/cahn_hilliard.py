"""c′ = Δμ and μ = f′(c) - λΔc, with f = 100c²(1 - c)². The mean of c is conserved.

This is a NonlinearProblem script with one changed line. It stops on the increment alone.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_aa

domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
linear = element("Lagrange", domain.basix_cell(), 1)
W = fem.functionspace(domain, mixed_element([linear, linear]))
w, w_old = fem.Function(W), fem.Function(W)
w.sub(0).interpolate(lambda x: 0.63 + 0.02 * np.cos(4 * np.pi * x[0]) * np.cos(6 * np.pi * x[1]))

(c, mu), (c_old, _), (q, v) = ufl.split(w), ufl.split(w_old), ufl.TestFunctions(W)
F = (c - c_old) * q * dx + 5e-6 * inner(grad(mu), grad(q)) * dx
F += (mu - 200 * c * (1 - c) * (1 - 2 * c)) * v * dx - 0.01 * inner(grad(c), grad(v)) * dx
options = {
    "snes_linesearch_type": "none",
    "snes_stol": 1e-10,
    "snes_atol": 0,
    "snes_rtol": 0,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
}
problem = dolfinx_aa.NonlinearProblem(F, w, petsc_options_prefix="ch_", petsc_options=options)

for _ in range(10):
    w_old.x.array[:] = w.x.array
    problem.solve()

mean = domain.comm.allreduce(fem.assemble_scalar(fem.form(c * dx)))
if domain.comm.rank == 0:
    print(problem.result)
    print(f"mean {mean:.10f}")
