"""Schemes with no iteration: IMEX and explicit. Each step is one linear solve."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..cases import Case
from . import LU, Settings, Stepper, Work, krylov
from .petsc import linear_solver

_BLOW_UP = 1e6


def linear_scheme(case: Case, residual: Any) -> Stepper:
    """Solve for the increment. The matrix and its factor are kept unless they hold an old state."""
    if residual is None:
        raise NotImplementedError("the case has no such scheme")
    bilinear = ufl.algorithms.expand_derivatives(ufl.derivative(residual, case.u))
    varies = any(w is old for w in bilinear.coefficients() for old in case.history)
    a, L = fem.form(bilinear), fem.form(residual)
    matrix, rhs = petsc.create_matrix(a), petsc.create_vector(case.u.function_space)
    increment, values = rhs.duplicate(), case.u.x.petsc_vec
    ksp = linear_solver(matrix, LU if case.is_saddle_point else krylov(True, "jacobi", case.rtol))
    largest, diagonal = max(values.norm(PETSc.NormType.INFINITY), 1.0), None

    def step() -> Work:
        nonlocal diagonal
        assembles = varies or not matrix.assembled
        if assembles:
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, a, bcs=case.bcs)
            matrix.assemble()
            if not varies and np.isclose(matrix.norm(), matrix.getDiagonal().norm(), 1e-14, 0):
                diagonal = matrix.getDiagonal()  # a lumped mass: divide, do not solve
        for bc in case.bcs:  # the residual is linear, so no lifting is needed after this
            bc.set(case.u.x.array)
        with rhs.localForm() as local:
            local.set(0)
        petsc.assemble_vector(rhs, L)
        rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(rhs, case.bcs, alpha=0.0)
        if diagonal is None:
            ksp.solve(rhs, increment)
        else:
            increment.pointwiseDivide(rhs, diagonal)
        values.axpy(-1, increment)
        case.u.x.scatter_forward()
        stable = (
            values.norm() < _BLOW_UP * largest * case.unknowns**0.5
            and ksp.getConvergedReason() >= 0
        )
        return Work(
            stable, 1, ksp.getIterationNumber(), int(assembles), "" if stable else "blew up"
        )

    return step


def imex(case: Case, settings: Settings) -> Stepper:
    """Linearly implicit, with the nonlinear coefficients from old states."""
    return linear_scheme(case, case.imex)


def explicit(case: Case, settings: Settings) -> Stepper:
    """Forward Euler with a lumped mass; for flow, explicit convection and a Stokes solve."""
    return linear_scheme(case, case.explicit)


METHODS = {"imex": imex, "explicit": explicit}
