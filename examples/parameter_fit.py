"""Fits a conductivity to a measured temperature, with gradients from the adjoint.

Needs DOLFINx 0.10 or later. The heat equation is -div(k (1 + T²) grad T) = 20, with log k a field.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

import dolfinx_aa

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 48, 48)
V = fem.functionspace(domain, ("Lagrange", 1))
T, measured, log_k, adjoint = (fem.Function(V) for _ in range(4))
v = ufl.TestFunction(V)
flux = ufl.exp(log_k) * (1 + T**2) * ufl.grad(T)
F = (ufl.dot(flux, ufl.grad(v)) - 20 * v) * ufl.dx(degree=3)
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
problem = dolfinx_aa.NonlinearProblem(
    F,
    T,
    bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)],
    petsc_options_prefix="fit_",
    petsc_options={"snes_rtol": 1e-10, "snes_error_if_not_converged": True, "pc_type": "lu"},
)

misfit = (T - measured) ** 2 / 2 * ufl.dx
misfit_form, by_temperature = fem.form(misfit), fem.form(ufl.derivative(misfit, T))
by_conductivity = fem.form(-ufl.derivative(ufl.replace(F, {v: adjoint}), log_k))

# log k is a sum of a few modes, whose weights are the parameters.
modes = []
for i, j in np.ndindex(2, 2):
    log_k.interpolate(lambda x, i=i, j=j: np.cos(i * np.pi * x[0]) * np.cos(j * np.pi * x[1]))
    modes.append(log_k.x.array.copy())
basis, owned = np.array(modes), V.dofmap.index_map.size_local


def cost(weights):
    """The misfit, after a solve."""
    log_k.x.array[:] = weights @ basis
    problem.solve()
    return comm.allreduce(fem.assemble_scalar(misfit_form))


def gradient():
    """That of the misfit, at the last solve."""
    adjoint.x.array[:] = problem.solve_adjoint(by_temperature).x.array
    nodal = fem.assemble_vector(by_conductivity)
    nodal.scatter_reverse(la.InsertMode.add)
    return comm.allreduce(basis[:, :owned] @ nodal.array[:owned])


truth, weights = np.array([0.3, -0.2, 0.4, 0.1]), np.zeros(4)
cost(truth)
measured.x.array[:] = T.x.array

# A Taylor test: with the right gradient, halving a step quarters the remainder.
value, slope, direction = cost(weights), gradient(), np.array([1.0, 0.5, -1.0, 2.0])
steps = 0.02 / 2 ** np.arange(4)
remainders = [abs(cost(weights + h * direction) - value - h * slope @ direction) for h in steps]
orders = -np.diff(np.log2(remainders))

# BFGS, with steps halved until the misfit falls.
inverse_hessian = 10 * np.eye(4)
while np.linalg.norm(slope) > 1e-8:
    step = -inverse_hessian @ slope
    while (new_value := cost(weights + step)) > value:
        step /= 2
    change = gradient() - slope
    weights, value, slope = weights + step, new_value, slope + change
    shear = np.eye(4) - np.outer(step, change) / (step @ change)
    inverse_hessian = shear @ inverse_hessian @ shear.T + np.outer(step, step) / (step @ change)

if comm.rank == 0:
    print("Orders of the Taylor remainder:", orders.round(2))
    print("Fitted weights:", weights.round(4), "true:", truth)
