"""What the expert may choose from: linear solvers, and ways to reuse a Jacobian."""

from collections.abc import Callable
from typing import Any

import ufl
from petsc4py import PETSc

from ..cases import Case
from . import LU, krylov
from .script import linear_options

SCRIPTS_SOLVER = "the script's solver"
PRECONDITIONER_KEPT = "preconditioner each 20 iterations"
ONE_SOLVE, ONE_SOLVE_KEPT = "one linear solve", "one linear solve, Jacobian kept"
ACCELERATORS = {f"PETSc {kind}, Jacobian kept": kind for kind in ("anderson", "ngmres")}
# Whether to assemble again, from the iteration's number in this step, the Jacobian's age in
# iterations, and the factor by which the last iteration reduced the residual.
IS_DUE: dict[str, Callable[[int, int, float], bool]] = {
    "Newton": lambda iteration, age, rate: True,
    "Jacobian until slow": lambda iteration, age, rate: rate > 0.1,
    "Jacobian until very slow": lambda iteration, age, rate: rate > 0.4,
    "Jacobian each step": lambda iteration, age, rate: iteration == 0,
    "Jacobian each 10 iterations": lambda iteration, age, rate: age >= 10,
    "Jacobian kept": lambda iteration, age, rate: False,
    PRECONDITIONER_KEPT: lambda iteration, age, rate: True,
    ONE_SOLVE: lambda iteration, age, rate: True,
    ONE_SOLVE_KEPT: lambda iteration, age, rate: False,
}
_LARGEST_3D_FACTOR = 40_000  # beyond this, one factorisation outlasts a whole iterative run


def linear_solvers(case: Case) -> dict[str, dict[str, Any]]:
    """PETSc options by name, the likely winners first."""
    dimension, is_serial = case.mesh.topology.dim, case.comm.size == 1
    direct: dict[str, dict[str, Any]] = {}
    is_large = dimension == 3 and case.unknowns >= _LARGEST_3D_FACTOR
    if not is_large or (case.script and is_direct(case.script.options)):
        direct["LU (MUMPS)"] = LU
        if case.is_symmetric:
            direct["Cholesky (MUMPS)"] = LU | {"pc_type": "cholesky"}
        if is_large and PETSc.Sys.getVersion() >= (3, 25):
            single = {"pc_precision": "single", "ksp_type": "fgmres", "ksp_rtol": 1e-3}
            direct |= {
                f"{name} in single precision": each | single for name, each in direct.items()
            }
        if is_serial:
            ordering = {"pc_factor_mat_ordering_type": "natural" if dimension == 1 else "nd"}
            direct["LU (PETSc)"] = LU | {"pc_factor_mat_solver_type": "petsc"} | ordering
        if is_serial and PETSc.Sys.hasExternalPackage("umfpack"):
            direct["LU (UMFPACK)"] = LU | {"pc_factor_mat_solver_type": "umfpack"}
    is_definite = case.is_symmetric and not case.is_saddle_point
    kinds = {"ILU": "ilu" if is_serial else "bjacobi"}
    if not case.is_saddle_point:
        kinds |= {"Jacobi": "jacobi", "GAMG": "gamg"}
        kinds |= {"BoomerAMG": "hypre"} if PETSc.Sys.hasExternalPackage("hypre") else {}
    iterative = {f"inexact {name}": krylov(is_definite, pc, 1e-3) for name, pc in kinds.items()}
    if "BoomerAMG" in kinds:  # the plug-in's own settings, as PETSc's are far slower
        choices = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
        choices |= {"relax_type_down": "l1-Gauss-Seidel", "no_CF": True}
        choices |= {"relax_type_up": "backward-l1-Gauss-Seidel"}
        iterative["inexact BoomerAMG"] |= {f"pc_hypre_boomeramg_{k}": v for k, v in choices.items()}
    for name in ("ILU", "Jacobi")[: 1 if case.is_saddle_point else 2]:
        iterative[name] = krylov(is_definite, kinds[name], 1e-8)
    favours_factor = is_direct(case.script.options) if case.script else dimension < 3
    solvers = direct | iterative if favours_factor else iterative | direct
    if case.script and (own := linear_options(case.script)) not in solvers.values():
        solvers[SCRIPTS_SOLVER] = own
        if not is_direct(own):
            solvers[f"{SCRIPTS_SOLVER}, inexact"] = own | {"ksp_rtol": 1e-3}
    return solvers


def is_direct(options: dict[str, Any]) -> bool:
    """Whether these options ask for a factorisation."""
    return options.get("pc_type") in ("lu", "cholesky")


def reuses(case: Case, options: dict[str, Any]) -> list[str]:
    """The ways to reuse a Jacobian that suit this case and linear solver."""
    if is_linear(case):
        return [ONE_SOLVE_KEPT, ONE_SOLVE, "Jacobian kept", "Newton"]
    names = [name for name in IS_DUE if name not in (ONE_SOLVE, ONE_SOLVE_KEPT)]
    if options["pc_type"] in ("jacobi", "ilu"):  # they cost next to nothing to set up
        names.remove(PRECONDITIONER_KEPT)
    is_plain = len(case.functions) == 1 and case.before_residual is None
    return names + list(ACCELERATORS) * is_plain


def is_linear(case: Case) -> bool:
    """Whether the Jacobian is free of the unknown."""
    forms = case.F if isinstance(case.F, list) else [case.F]
    derivatives = (
        ufl.algorithms.expand_derivatives(ufl.derivative(form, w))
        for form in forms
        for w in case.functions
    )
    return case.before_residual is None and not any(
        c is w for form in derivatives for c in form.coefficients() for w in case.functions
    )
