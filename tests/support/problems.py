"""Problems as users write them. Each knows no solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh
from dolfinx import default_scalar_type as scalar
from ufl import dx, grad, inner


@dataclass
class Problem:
    F: Any
    u: Any
    bcs: list = field(default_factory=list)
    history: list = field(default_factory=list)  # older and older states
    before_step: Callable = lambda step: None
    steps: int = 4
    settings: dict = field(default_factory=dict)  # in NewtonSolver's terms
    on_evaluation: Callable | None = None  # material state that a subclass must update
    J: Any = None
    dt: Any = None

    def advance(self):
        states = [self.u, *self.history]
        for older, newer in zip(states[:0:-1], states[-2::-1], strict=True):
            older.x.array[:] = newer.x.array


def square(n=12, cell="triangle", comm=MPI.COMM_WORLD, **keywords):
    if n == 1 and comm.size > 1:  # ParMETIS fails if a rank has no cell to offer it
        keywords["partitioner"] = all_to_first_rank
    return mesh.create_unit_square(comm, n, n, mesh.CellType[cell], **keywords)


def all_to_first_rank(comm, parts, cell_types, cells):
    count = len(cells[0]) // cpp.mesh.cell_num_vertices(cell_types[0])
    destinations = graph.adjacencylist(np.zeros((count, 1), np.int32))
    return getattr(destinations, "_cpp_object", destinations)


def constant(domain, value):
    return fem.Constant(domain, np.asarray(value, scalar))


def bump(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def states(V, initial, count=2):
    functions = [fem.Function(V) for _ in range(count)]
    for function in functions if initial else ():
        function.interpolate(initial)
    return (*functions, ufl.TestFunction(V))


def dofs_where(V, where=lambda x: np.full(x.shape[1], True)):
    domain = (V[0] if isinstance(V, tuple) else V).mesh
    dim = domain.topology.dim - 1
    return fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(domain, dim, where))


def left(x):
    return np.isclose(x[0], 0)


def mixed_space(domain, *degrees_and_shapes):
    parts = [basix.ufl.element("P", domain.basix_cell(), d, shape=s) for d, s in degrees_and_shapes]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


def diffusion(dt=1e-3, n=12, degree=1, domain=None, amplitude=1.0):
    domain = domain or square(n)
    V = fem.functionspace(domain, ("P", degree))
    u, un, v = states(V, lambda x: amplitude * bump(x))
    k, a = constant(domain, dt), constant(domain, amplitude)
    F = inner((u - un) / k, v) * dx + (1 + (u / a) ** 2) * inner(grad(u), grad(v)) * dx
    return Problem(F, u, [fem.dirichletbc(scalar(0), dofs_where(V), V)], [un], dt=k)


def reaction(dt=1e-2, growth=0.08):
    """A step has several roots once growth·Δt is well above 1."""
    V = fem.functionspace(square(), ("P", 1))
    u, un, v = states(V, lambda x: 0.2 + 0.6 * bump(x))
    k = constant(V.mesh, dt)
    F = (
        inner(u - un, v) * dx
        + k * (0.01 * inner(grad(u), grad(v)) + inner(5 * u**3 - growth * u, v)) * dx
    )
    return Problem(F, u, [], [un], dt=k)


def moving_boundary_values():
    V = fem.functionspace(square(8), ("P", 2))
    u, un, v = states(V, lambda x: 1 + 0 * x[0])
    g, k = fem.Function(V), constant(V.mesh, 1e-3)

    def flux(w):
        return inner(w**2 * grad(w), grad(v)) * dx

    F = inner(u - un, v) * dx + k * (0.6 * flux(u) + 0.4 * flux(un))  # a θ-scheme

    def before_step(step):
        g.interpolate(lambda x: 1 + 0.05 * (step + 1) * np.sin(3 * x[1]))

    return Problem(F, u, [fem.dirichletbc(g, dofs_where(V, left))], [un], before_step, 6)


def two_materials():
    """ρc jumps a hundredfold; BDF2; radiation through tagged facets."""
    domain = square(10, "quadrilateral")
    V = fem.functionspace(domain, ("P", 1))
    u, un, uo, v = states(V, lambda x: 300 + 200 * bump(x), 3)
    capacity = fem.Function(fem.functionspace(domain, ("DG", 0)))
    capacity.interpolate(lambda x: np.where(x[0] < 0.5, 4e6, 4e4))
    facets = np.sort(mesh.locate_entities_boundary(domain, 1, left))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 7))
    F = capacity * inner(3 * u - 4 * un + uo, v) / 2.0 * dx + 50 * inner(grad(u), grad(v)) * dx
    F += 5.67e-8 * inner(u**4 - 1000.0**4, v) * ds(7)
    return Problem(F, u, [], [un, uo], settings={"convergence_criterion": "incremental"})


def changing_everything():
    """The step size, a coefficient and the geometry change between solves."""
    problem = diffusion()
    domain = problem.u.function_space.mesh
    source = fem.Function(problem.u.function_space)
    problem.F -= inner(source, problem.F.arguments()[0]) * dx

    def before_step(step):
        problem.dt.value = [1e-4, 1e-4, 1e-4, 1e-1, 1e-1, 1e-5, 1e-5, 3e-5][step]
        source.x.array[:] = 10.0 * (step % 3)
        domain.geometry.x[:, 0] *= 1.05

    problem.before_step, problem.steps = before_step, 8
    return problem


def cahn_hilliard(n=16):
    W = mixed_space(square(n), (1, ()), (1, ()))
    w, wn, test = states(W, None)
    w.sub(0).interpolate(lambda x: 0.63 + 0.02 * np.cos(17 * x[0]) * np.cos(11 * x[1] ** 2))
    wn.x.array[:] = w.x.array
    (c, mu), (cn, mun), (q, v) = ufl.split(w), ufl.split(wn), ufl.split(test)
    F = inner(c - cn, q) * dx + 5e-6 * inner(grad(mu + mun) / 2, grad(q)) * dx
    F += inner(mu - 200 * c * (1 - c) * (1 - 2 * c), v) * dx - 1e-2 * inner(grad(c), grad(v)) * dx
    settings = {"convergence_criterion": "incremental", "rtol": 1.5e-10, "atol": 0.0}
    return Problem(F, w, [], [wn], steps=8, settings=settings)


def flow_form(u, un, p, v, q):
    momentum = inner((u - un) / 0.02 + grad(u) * u, v) + 0.02 * inner(grad(u), grad(v))
    return momentum * dx - inner(p, ufl.div(v)) * dx, inner(ufl.div(u), q) * dx


def inflow(V):
    g = fem.Function(V)
    g.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]) * left(x), 0 * x[0]]))
    return g, lambda x: left(x) | np.isclose(x[1] * (1 - x[1]), 0)


def taylor_hood(n=6):
    W = mixed_space(square(n), (2, (2,)), (1, ()))
    w, wn, test = states(W, None)
    (u, p), (v, q) = ufl.split(w), ufl.split(test)
    V = W.sub(0).collapse()[0]
    g, where = inflow(V)
    bc = fem.dirichletbc(g, dofs_where((W.sub(0), V), where), W.sub(0))
    return Problem(sum(flow_form(u, ufl.split(wn)[0], p, v, q)), w, [bc], [wn])


def driven_cavity(n, pins_pressure=False):
    """Unless the pressure is pinned, the Jacobian is singular."""
    problem = taylor_hood(n)
    W = problem.u.function_space
    V, Q = (W.sub(i).collapse()[0] for i in range(2))
    lid = fem.Function(V)
    lid.interpolate(lambda x: np.array([x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]]))
    problem.bcs = [fem.dirichletbc(lid, dofs_where((W.sub(0), V)), W.sub(0))]
    if pins_pressure:
        corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
        problem.bcs.append(fem.dirichletbc(fem.Function(Q), corner, W.sub(1)))
    return problem


def hyperelastic_dynamics():
    """Neo-Hookean, Newmark, with a driven end."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3)
    V = fem.functionspace(domain, ("P", 1, (3,)))
    u, un, velocity, acceleration, v = states(V, None, 4)
    dt, deformation = 0.02, ufl.Identity(3) + grad(u)
    inverse = ufl.inv(deformation).T
    stress = deformation - inverse + 1.5 * ufl.ln(ufl.det(deformation)) * inverse
    F = (
        inner(4 * (u - un - dt * velocity) / dt**2 - acceleration, v) * dx
        + inner(stress, grad(v)) * dx
    )
    shift = constant(domain, np.zeros(3))

    def before_step(step):
        new = 4 * (u.x.array - un.x.array - dt * velocity.x.array) / dt**2 - acceleration.x.array
        velocity.x.array[:] += dt * (acceleration.x.array + new) / 2
        acceleration.x.array[:], un.x.array[:] = new, u.x.array
        shift.value = 0.004 * (step + 1) ** 2 * np.array([1.0, 0.5, 0.2])

    return Problem(F, u, [fem.dirichletbc(shift, dofs_where(V, left), V)], [], before_step, 5)


def discontinuous_galerkin():
    """Burgers with interior penalty diffusion."""
    domain = square(8, ghost_mode=mesh.GhostMode.shared_facet)
    u, un, v = states(fem.functionspace(domain, ("DG", 1)), bump)
    n, h, jump, avg = ufl.FacetNormal(domain), ufl.CellDiameter(domain), ufl.jump, ufl.avg
    flux = ufl.as_vector([u**2 / 2, u**2 / 4]) - 0.01 * grad(u)
    F = inner((u - un) / 5e-3, v) * dx - inner(flux, grad(v)) * dx
    F += inner(avg(flux) + (0.5 + 0.1 / avg(h)) * jump(u, n), jump(v, n)) * ufl.dS
    return Problem(F, u, [], [un])


def si_units():
    """Temperature near 300 K and a trace species near 1e-12, on a millimetre."""
    domain = square(10)
    domain.geometry.x[:] *= 1e-3
    W = mixed_space(domain, (1, ()), (1, ()))
    w, wn, test = states(W, None)
    w.sub(0).interpolate(lambda x: 300 + 50 * bump(1e3 * x))
    w.sub(1).interpolate(lambda x: 1e-12 * (1 + np.cos(3e3 * x[0])))
    wn.x.array[:] = w.x.array
    (T, c), (Tn, cn), (q, v) = ufl.split(w), ufl.split(wn), ufl.split(test)
    F = 4e6 * inner(T - Tn, q) / 1e-4 * dx + 2e-3 * inner(T * grad(T), grad(q)) * dx
    F += inner(c - cn, v) / 1e-4 * dx + 3e-5 * inner(grad(c), grad(v)) * dx
    F += 1e17 * inner(ufl.exp(-1000 / T) * c**2, v) * dx
    return Problem(F, w, [], [wn])


def steady():
    V = fem.functionspace(square(), ("P", 1))
    u, v = states(V, None, 1)
    F = inner((1 + u**2) * grad(u), grad(v)) * dx - inner(30.0, v) * dx
    bcs = [fem.dirichletbc(scalar(0.5), dofs_where(V), V)]
    return Problem(F, u, bcs, steps=1, settings={"max_it": 9})


def material_state():
    """The conductivity is a Function that the script recomputes at each evaluation."""
    V = fem.functionspace(square(), ("P", 1))
    u, un, conductivity, v = states(V, bump, 3)
    F = inner(u - un, v) * dx + 1e-3 * inner(conductivity * grad(u), grad(v)) * dx

    def on_evaluation():
        conductivity.x.array[:] = 1 + 0.3 * u.x.array**2

    bcs = [fem.dirichletbc(scalar(0), dofs_where(V), V)]
    return Problem(F, u, bcs, [un], on_evaluation=on_evaluation)


def idle_field():
    """The second component is zero but for rounding error."""
    V = fem.functionspace(square(8, "quadrilateral"), ("P", 1, (2,)))
    u, un, v = states(V, lambda x: np.array([np.cos(np.pi * x[0]), 0 * x[0]]))
    F = inner(u - un, v) * dx + 1e-3 * inner((1 + u[0] ** 2) * grad(u), grad(v)) * dx
    return Problem(F + 1e-3 * inner(u[0].dx(1), v[1]) * dx, u, [], [un])


def edge_elements():
    V = fem.functionspace(square(5), ("N1curl", 2))
    u, un, v = states(V, lambda x: np.array([bump(x), x[0] ** 2]))
    F = inner((1 + ufl.dot(u, u)) * u - un, v) * dx + 1e-3 * inner(ufl.curl(u), ufl.curl(v)) * dx
    return Problem(F, u, [], [un], steps=2)


def p_laplacian():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 5, 5, 5, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("P", 1))
    u, un, v = states(V, bump)
    diffusivity = (1e-6 + ufl.dot(grad(u), grad(u))) ** constant(domain, 0.75)
    F = inner(u - un, v) * dx + 1e-2 * inner(diffusivity * grad(u), grad(v)) * dx(degree=3)
    return Problem(F, u, [], [un], settings={"max_it": 8})


PROBLEMS = [
    diffusion,
    reaction,
    moving_boundary_values,
    two_materials,
    changing_everything,
    cahn_hilliard,
    taylor_hood,
    hyperelastic_dynamics,
    discontinuous_galerkin,
    si_units,
    steady,
    material_state,
    idle_field,
    edge_elements,
    p_laplacian,
]


def blocked_flow(n=5):
    domain = square(n)
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    (u, un, v), (p, q) = states(V, None), states(Q, None, 1)
    g, where = inflow(V)
    bcs = [fem.dirichletbc(g, dofs_where(V, where))]
    return list(flow_form(u, un, p, v, q)), [u, p], un, {"bcs": bcs}


def transport(n=22):
    """Small steps with a Jacobian that is unsymmetric, and changes from one to the next."""
    V = fem.functionspace(square(n), ("P", 1))
    u, un, v = states(V, bump)
    k = constant(V.mesh, 2e-3)
    flux = (0.2 + u**2) * grad(u)
    F = (inner((u - un) / k + 5 * u * u.dx(0), v) + inner(flux, grad(v))) * dx
    return Problem(F, u, [fem.dirichletbc(scalar(0), dofs_where(V), V)], [un], steps=6, dt=k)


def picard_matrix(problem):
    """That of `transport`."""
    u, v = problem.u, problem.F.arguments()[0]
    w = ufl.TrialFunction(u.function_space)
    flux = (0.2 + u**2) * grad(w)
    return (inner(w / problem.dt + 5 * u * w.dx(0), v) + inner(flux, grad(v))) * dx
