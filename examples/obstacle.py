"""A soap film is pressed onto a bump: minimise ∫ √(1 + |∇u|²) + f u over all u ≥ ψ."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_aa

domain = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(domain, ("Lagrange", 1))
u, pressure = fem.Function(V), fem.Constant(domain, 0.0)
energy = (ufl.sqrt(1 + ufl.grad(u) ** 2) + pressure * u) * ufl.dx
rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))

bump, ceiling = fem.Function(V), fem.Function(V)
bump.interpolate(lambda x: -0.01 - 0.4 * ((x[0] - 0.45) ** 2 + (x[1] - 0.5) ** 2))
ceiling.x.array[:] = np.inf

problem = dolfinx_aa.NonlinearProblem(
    ufl.derivative(energy, u),
    u,
    bcs=[fem.dirichletbc(0.0, rim, V)],
    petsc_options_prefix="film_",
    petsc_options={"snes_type": "vinewtonrsls", "ksp_type": "preonly", "pc_type": "lu"},
)
problem.solver.setVariableBounds(bump.x.petsc_vec, ceiling.x.petsc_vec)

owned = V.dofmap.index_map.size_local
for pressure.value in np.linspace(0.4, 2.0, 5):
    problem.solve()
    assert problem.solver.getConvergedReason() > 0 and (u.x.array >= bump.x.array).all()
    touching = domain.comm.allreduce(np.count_nonzero((u.x.array == bump.x.array)[:owned]))
    if domain.comm.rank == 0:
        steps = problem.solver.getIterationNumber()
        print(f"Pressure {pressure.value:.1f}: {steps} iterations. Nodes in contact: {touching}")
