"""u′ = div((1 + u²)∇u) with insulated walls, by Irksome's two-stage Radau IIA method.

Irksome writes the equations for the stage derivatives k, and one changed line solves them.
"""

from mpi4py import MPI

import irksome  # before any form is compiled, as it adds a type to UFL
import numpy as np
import ufl
from dolfinx import fem, mesh
from irksome.backends.dolfinx import get_stages

import dolfinx_aa

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 10, 10, 10)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.prod(np.cos(np.pi * x), axis=0))
t, dt = fem.Constant(domain, 0.0), fem.Constant(domain, 1e-3)
F = irksome.Dt(u) * v * ufl.dx + (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

tableau = irksome.RadauIIA(2)
k = get_stages(V, tableau.num_stages)
stage_form, _ = irksome.getForm(F, tableau, t, dt, u, k, backend="dolfinx")
options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
problem = dolfinx_aa.NonlinearProblem(  # was dolfinx.fem.petsc.NonlinearProblem
    stage_form, k, petsc_options_prefix="radau_", petsc_options=options
)

stage = fem.Function(V)
for _ in range(10):
    problem.solve()
    for i, weight in enumerate(tableau.b):
        stage.interpolate(k.sub(i))
        u.x.array[:] += dt.value * weight * stage.x.array
    t.value += dt.value

peak = domain.comm.allreduce(u.x.array.max(), MPI.MAX)
if domain.comm.rank == 0:
    print(problem.result)
    print(f"peak {peak:.10f}")
