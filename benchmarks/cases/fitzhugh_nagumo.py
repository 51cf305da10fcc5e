"""The FitzHugh-Nagumo equations, as two unknowns on one cell, so that every method applies."""

from typing import Any

import ufl
from dolfinx import fem, mesh

from . import Case, Setup

A, B, TAU, CURRENT, END = 0.7, 0.8, 5.0, 0.5, 50.0


def rate(v: Any, w: Any) -> list[Any]:
    """v′ and w′."""
    return [v - v**3 / 3 - w + CURRENT, (v + A - B * w) / TAU]


def fitzhugh_nagumo(setup: Setup) -> Case:
    """From (0, 0), by backward Euler."""
    dt, domain = setup.dt or 0.1, mesh.create_unit_interval(setup.comm, setup.comm.size)
    V = fem.functionspace(domain, ("DG", 0, (2,)))
    u, old, test = fem.Function(V, name="state"), fem.Function(V), ufl.TestFunction(V)
    k = fem.Constant(domain, dt)

    def residual(slope: list[Any]) -> Any:
        return ufl.inner(u - old - k * ufl.as_vector(slope), test) * ufl.dx

    semi_implicit = [u[0] - old[0] ** 2 * u[0] / 3 - old[1] + CURRENT, rate(*old)[1]]
    return Case(
        u,
        residual(rate(*u)),
        [],
        [old],
        dt,
        setup.steps or round(setup.by_size(END / 10, END) / dt),
        1,
        operator=ufl.inner(ufl.TrialFunction(V), test) * ufl.dx,
        imex=residual(semi_implicit),
        explicit=residual(rate(*old)),
        stop_on="incremental",
        rtol=1e-10,
    )


CASES = {"fitzhugh-nagumo": fitzhugh_nagumo}
