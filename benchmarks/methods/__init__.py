"""Ways to take a step. A method knows no particular case.

Each module lists its factories, ``(Case, Settings) -> Stepper``, in ``METHODS``. A factory that
cannot treat a case raises NotImplementedError.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """The expert's choices for one case.

    Attributes:
        solver: The name of a linear solver.
        reuse: The name of a way to reuse the Jacobian.
        order: The number of earlier states in the first guess; 1 is no extrapolation.
        full_steps: Whether to drop the script's line search.
        decades: How many powers of ten looser than the case's the tolerances are.
    """

    solver: str
    reuse: str = "Newton"
    order: int = 1
    full_steps: bool = False
    decades: int = 0

    def __str__(self) -> str:
        words = [self.reuse, self.solver, f"order {self.order}" * (self.order > 1)]
        words += [
            "full steps" * self.full_steps,
            f"tolerance × 1e{self.decades}" * bool(self.decades),
        ]
        return ", ".join(filter(None, words))


@dataclass(frozen=True)
class Settings:
    """What a user may vary.

    Attributes:
        depth: For the methods with a fixed depth.
        linear_solver: For P on a saddle point: "lu", or "schur" for FGMRES with a field split.
        time_limit: Processor seconds after which a baseline may give up in the middle of a step.
        options: Further keywords for the plug-in.
        tuning: The expert's choices.
    """

    depth: int = 10
    linear_solver: str = "lu"
    time_limit: float = float("inf")
    options: dict[str, Any] = field(default_factory=dict)
    tuning: Tuning | None = None


class Work(NamedTuple):
    """What one step took.

    ``split`` has seconds by part, as far as they are known. ``iterations`` is the count that the
    solver reports to a script, if that is not ``sub_iterations``.
    """

    converged: bool
    sub_iterations: int
    linear_iterations: int
    jacobians: int
    note: str = ""
    split: dict[str, float] | None = None
    iterations: int | None = None
    residuals: int | None = None


Stepper = Callable[[], Work]

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 300,
    "ksp_rtol": 1e-3,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "gmres",
    "fieldsplit_0_ksp_rtol": 5e-2,
    "fieldsplit_0_pc_type": "bjacobi",
    "fieldsplit_1_ksp_type": "gmres",
    "fieldsplit_1_ksp_rtol": 1e-1,
    "fieldsplit_1_pc_type": "gamg",
}


def krylov(is_symmetric: bool, preconditioner: str, rtol: float) -> dict[str, Any]:
    """PETSc options for CG or GMRES."""
    method = "cg" if is_symmetric else "gmres"
    return {"ksp_type": method, "pc_type": preconditioner, "ksp_rtol": rtol, "ksp_max_it": 2000}
