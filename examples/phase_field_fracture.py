"""A notched plate is pulled until a crack runs through it: the AT2 phase-field model.

Each load step minimises the energy over the displacement and the damage in turn, until nothing
changes. The damage may only grow. --plain runs that loop as it is, without fixed_point.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_aa

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=48, help="a side; an even number")
parser.add_argument("--steps", type=int, default=12)
parser.add_argument("--plain", action="store_true")
given = parser.parse_args()
warnings.filterwarnings("ignore", "dolfinx_aa.*bounds")  # PETSc keeps the damage's iteration

comm, h = MPI.COMM_WORLD, 1 / given.cells
domain = mesh.create_unit_square(comm, given.cells, given.cells)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
Q = fem.functionspace(domain, ("Lagrange", 1))
u, damage = fem.Function(V, name="u"), fem.Function(Q, name="damage")
damage.interpolate(lambda x: (abs(x[1] - 0.5) < 1.1 * h) & (x[0] < 0.3))
lower, upper = fem.Function(Q), fem.Function(Q)
upper.x.array[:] = 1

strain, width = ufl.sym(ufl.grad(u)), 2.5 * h
elastic = ((1 - damage) ** 2 + 1e-6) * (ufl.inner(strain, strain) + 0.75 * ufl.tr(strain) ** 2)
surface = (damage**2 / width + width * ufl.inner(ufl.grad(damage), ufl.grad(damage))) / 2
energy = (elastic + surface) * ufl.dx(degree=2)

pull = fem.Constant(domain, np.zeros(2))
bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
grips = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_linesearch_type": "none", "snes_atol": 1e-10, "snes_error_if_not_converged": True}
solid = dolfinx_aa.NonlinearProblem(
    ufl.derivative(energy, u),
    u,
    bcs=[fem.dirichletbc(np.zeros(2), bottom, V), fem.dirichletbc(pull, top, V)],
    petsc_options_prefix="solid_",
    petsc_options=options,
)
crack = dolfinx_aa.NonlinearProblem(
    ufl.derivative(energy, damage),
    damage,
    bcs=[fem.dirichletbc(0.0, grips, Q)],
    petsc_options_prefix="crack_",
    petsc_options=options | {"snes_type": "vinewtonrsls"},
)
crack.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)


def sweep() -> None:
    """One turn of each solver."""
    solid.solve()
    crack.solve()


sweeps = 0
for step in range(1, given.steps + 1):
    lower.x.array[:] = damage.x.array
    pull.value[:] = np.array([0.9, 1.5]) * step / given.steps
    found = dolfinx_aa.fixed_point(
        sweep, damage, bounds=(lower, upper), rtol=0, atol=1e-4, depth=0 if given.plain else 10
    )
    sweeps += found.iterations + 1

length = comm.allreduce(fem.assemble_scalar(fem.form(surface * ufl.dx)))
if comm.rank == 0:
    print(f"sweeps = {sweeps}\ncrack length = {length:.6f}")
