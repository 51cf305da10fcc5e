"""Implicit time steps for DOLFINx by Anderson-accelerated explicit sub-iterations."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dolfinx_aa.loops.anderson import Anderson
from dolfinx_aa.loops.fixed_point import FixedPointResult, fixed_point
from dolfinx_aa.result import ConvergenceError, Reason, Result

if TYPE_CHECKING:
    from dolfinx_aa.interfaces.factor_pc import Factor
    from dolfinx_aa.interfaces.newton_problem import NewtonSolverNonlinearProblem
    from dolfinx_aa.interfaces.newton_solver import AndersonImplicitizedSolver
    from dolfinx_aa.interfaces.nonlinear_problem import NonlinearProblem
    from dolfinx_aa.interfaces.snes import AndersonSNES
    from dolfinx_aa.tools.patching import patched

__version__ = "0.1.0"
__all__ = [
    "Anderson",
    "AndersonImplicitizedSolver",
    "AndersonSNES",
    "ConvergenceError",
    "Factor",
    "FixedPointResult",
    "NewtonSolverNonlinearProblem",
    "NonlinearProblem",
    "Reason",
    "Result",
    "fixed_point",
    "patched",
]

# Loaded on first use, so that `fixed_point` needs only NumPy and importing starts no MPI.
_NEED_DOLFINX = {
    "AndersonImplicitizedSolver": "interfaces.newton_solver",
    "AndersonSNES": "interfaces.snes",
    "Factor": "interfaces.factor_pc",
    "NewtonSolverNonlinearProblem": "interfaces.newton_problem",
    "NonlinearProblem": "interfaces.nonlinear_problem",
    "patched": "tools.patching",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_DOLFINX:
        raise AttributeError(f"module 'dolfinx_aa' has no attribute {name!r}")
    import_module("dolfinx_aa.compat")
    return getattr(import_module(f"dolfinx_aa.{_NEED_DOLFINX[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
