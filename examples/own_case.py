"""A case for `dolfinx-aa compare`: u′ = div((1 + u²)∇u), with u = 1 on the boundary "left".

dolfinx-aa compare own_case.py
dolfinx-aa compare own_case.py --mesh part.msh --boundaries left=inlet
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx_aa_benchmarks.cases import Case, Script, Setup
from dolfinx_aa_meshes import Cube


def warming(setup: Setup) -> Case:
    n, dt = setup.cells(6, 40), setup.dt or 0.01
    tagged = (setup.mesh or Cube(n)).load(setup.comm)
    domain = tagged.mesh
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, v = fem.Function(V, name="u"), fem.Function(V), ufl.TestFunction(V)
    facets = np.array(tagged.facets("left"), np.int32)
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_topological(V, domain.topology.dim - 1, facets), V)]
    flux = fem.Constant(domain, dt) * (1 + u**2) * ufl.grad(u)
    F = ((u - old) * v + ufl.inner(flux, ufl.grad(v))) * ufl.dx
    content = fem.form(u * ufl.dx)

    case = Case(u, F, bcs, [old], dt, setup.steps or setup.by_size(4, 50), n)
    case.script = Script({"ksp_type": "gmres", "pc_type": "jacobi", "snes_rtol": 1e-8})
    case.observe = lambda: {"heat": setup.comm.allreduce(fem.assemble_scalar(content))}
    return case


CASES = {"warming": warming}
