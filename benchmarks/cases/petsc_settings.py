"""One problem under each of the settings, other than bounds, that keep PETSc's own iteration."""

from functools import partial
from typing import Any

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from . import Case, Script, Setup
from .parts import MUMPS, everywhere, held, tolerances

_SETTINGS: dict[str, dict[str, Any]] = {
    "trust-region": MUMPS | {"snes_type": "newtontr", "snes_tr_delta0": 100},
    "nleqerr": MUMPS | {"snes_linesearch_type": "nleqerr"},
    "lagged-jacobian": MUMPS | {"snes_lag_jacobian": 3},
    "lagged-factor": MUMPS | {"ksp_type": "gmres", "snes_lag_preconditioner": 3},
    "eisenstat-walker": {"ksp_type": "gmres", "pc_type": "bjacobi", "snes_ksp_ew": True},
    "quasi-newton": MUMPS | {"snes_type": "qn", "snes_qn_scale_type": "jacobian"},
}


def heated_plate(options: dict[str, Any], setup: Setup) -> Case:
    """A spot heats a plate, whose conductivity and losses grow with its temperature."""
    n, dt = setup.cells(12, 70), setup.dt or 2e-3
    domain = mesh.create_unit_square(setup.comm, n, n)
    V = fem.functionspace(domain, ("P", 2))
    u, v, x = fem.Function(V, name="u"), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    old, source = u.copy(), 300 * ufl.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))
    F = ((u - old) / dt + u**4 - source) * v + (1 + u**2) * inner(grad(u), grad(v))
    case = Case(u, F * dx(degree=6), [held(V, everywhere)], [old], dt, setup.steps or 4, n)
    case.script = Script(options | tolerances(1e-9, 1e-12))
    return case


CASES = {name: partial(heated_plate, options) for name, options in _SETTINGS.items()}
