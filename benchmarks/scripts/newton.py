"""Puts Newton back into a script that has switched to the plug-in, to measure it as well."""

import functools
import inspect
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver

import dolfinx_aa

STOCK = {"AndersonImplicitizedSolver": NewtonSolver}
"""DOLFINx's class for each of the plug-in's."""
if hasattr(petsc.NonlinearProblem, "solve"):  # from DOLFINx 0.10
    STOCK["NonlinearProblem"] = petsc.NonlinearProblem


def restore() -> None:
    """Close every way into the plug-in, for the rest of this process."""
    for name, stock in STOCK.items():
        setattr(dolfinx_aa, name, _in_place_of_the_plugin(stock))
    if "NonlinearProblem" in STOCK:
        _ignore_the_snes_type(STOCK["NonlinearProblem"])
    vars(dolfinx_aa)["patched"] = lambda **_: nullcontext()


def result_of(solver: Any, outcome: Any) -> SimpleNamespace:
    """Newton's counts, under the names of the plug-in's `Result`."""
    if isinstance(solver, NewtonSolver):
        count, converged = outcome or (solver.max_it, False)
        # It publishes the Krylov iterations of its last linear solve only.
        linear = count * solver.krylov_solver.getIterationNumber()
    else:
        snes = solver.solver
        count, converged = snes.getIterationNumber(), snes.getConvergedReason() > 0
        linear = snes.getLinearSolveIterations()
    counts = dict.fromkeys(("sub_iterations", "newton_iterations", "jacobian_assemblies"), count)
    return SimpleNamespace(converged=bool(converged), linear_iterations=linear, **counts)


def _in_place_of_the_plugin(stock: Any) -> type:
    """DOLFINx's class for a script that has switched: it ignores the plug-in's options."""
    known = inspect.signature(stock.__init__).parameters

    def init(self: Any, *arguments: Any, **keywords: Any) -> None:
        stock.__init__(self, *arguments, **{k: v for k, v in keywords.items() if k in known})

    def solve(self: Any, *arguments: Any, **keywords: Any) -> Any:
        outcome = None
        try:
            return (outcome := stock.solve(self, *arguments, **keywords))
        finally:
            self.result = result_of(self, outcome)
            self.result.explain = lambda: "DOLFINx's own Newton solver ran, for comparison."

    return type(stock)(stock.__name__, (stock,), {"__init__": init, "solve": solve, "result": None})


def _ignore_the_snes_type(stock: Any) -> None:
    construct, solve = stock.__init__, stock.solve

    @functools.wraps(construct)
    def init(self: Any, *arguments: Any, **keywords: Any) -> None:
        options = dict(keywords.get("petsc_options") or {})
        if str(options.get("snes_python_type")).startswith("dolfinx_aa"):
            del options["snes_python_type"]
            keywords["petsc_options"] = options | {"snes_type": "newtonls"}
        construct(self, *arguments, **keywords)

    def solve_by_newton(self: Any) -> Any:
        """The type may also come from the command line, or be set after construction."""
        snes = self.solver
        is_python = snes.getType() == "python"
        if is_python and isinstance(snes.getPythonContext(), dolfinx_aa.AndersonSNES):
            snes.setType("newtonls")
        return solve(self)

    stock.__init__, stock.solve = init, solve_by_newton
