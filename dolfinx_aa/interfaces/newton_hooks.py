"""What a `NewtonSolver` script hands over, and the PETSc objects that it expects to find."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import compat


@dataclass
class Hooks:
    """The script's callbacks, and the PETSc objects that they fill."""

    residual: Any
    jacobian: Any
    form: Any
    vector: Any = None
    matrix: Any = None
    preconditioner: Any = None
    preconditioner_matrix: Any = None
    update: Any = None
    check: Any = None


def create_residual_vector(problem: Any, u: Any) -> Any:
    """A vector for the problem's F."""
    if isinstance(getattr(problem, "L", None), fem.Form):
        return compat.create_vector(problem.L)
    if u is None:
        raise AttributeError("b does not exist before the first solve: the problem has no form L.")
    return u.x.petsc_vec.duplicate()


def create_jacobian_matrix(problem: Any, u: Any) -> Any:
    """A matrix for the problem's J."""
    if isinstance(getattr(problem, "a", None), fem.Form):
        return fem.petsc.create_matrix(problem.a)
    if u is None:
        raise AttributeError("A does not exist before the first solve: the problem has no form a.")
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    matrix = fem.petsc.create_matrix(
        fem.form(ufl.inner(trial, test) * ufl.dx, dtype=u.x.array.dtype)
    )
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrix
