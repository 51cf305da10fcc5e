"""Solves with the transpose of the Jacobian after a solve that PETSc has made."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.interfaces.factor_pc import give_operators, has_operators
from dolfinx_aa.interfaces.stand_in import StandIn
from dolfinx_aa.linear.direct import Part
from dolfinx_aa.problem.callbacks import read, write
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.result import ConvergenceError

_RTOL, _RESTART, _MOST_ITERATIONS = 1e-11, 100, 5000


def solve_transposed(
    jacobian: Linearisation, active: np.ndarray, rhs: np.ndarray, stand_in: StandIn | None
) -> np.ndarray:
    """λ with Jᵀλ = rhs, and zero in the Dirichlet rows and the ``active`` ones. Collective."""
    problem, callbacks = jacobian.problem, jacobian.problem.callbacks
    is_free = np.ones(rhs.size, bool)
    is_free[active] = False
    rows, fixed = np.flatnonzero(is_free), problem.constraints.rows
    if problem.constraints.values is None:  # only a callback knows them
        probe = 1.5 + problem.random()
        fixed = np.flatnonzero(jacobian.apply(probe) == probe)
    is_free[fixed] = False
    rhs, solution = np.where(is_free, rhs, 0), np.zeros_like(rhs)
    if not problem.ranks.any(rhs.any()):
        return solution

    matrices = [jacobian.matrix(), callbacks.preconditioner or jacobian.matrix()]
    part = Part(matrices[1], rows) if problem.ranks.any(active.size) else None
    with ExitStack() as stack:
        if part is not None:
            matrices = [stack.enter_context(_submatrix(each, rows)) for each in matrices]
        ksp = stack.enter_context(_gmres(callbacks.ksp.getPC(), *matrices))
        if stand_in is not None:
            stack.enter_context(stand_in.installed(ksp, lambda _: part))
        x, b = matrices[0].createVecs()
        stack.callback(x.destroy)
        stack.callback(b.destroy)
        write(b, rhs[rows])
        ksp.solveTranspose(b, x)
        if ksp.getConvergedReason() <= 0:
            raise ConvergenceError(
                "The adjoint solve failed. Check that b is finite, that the Jacobian is not "
                "singular at the answer, and that your preconditioner has a transpose."
            )
        solution[rows] = read(x)
    return np.where(is_free, solution, 0)


@contextmanager
def lent(pc: Any) -> Iterator[None]:
    """Let a PC be given other matrices in this block. Under bounds, its own are smaller."""
    operators = pc.getOperators() if has_operators(pc) else None
    is_lagging = libpetsc.reuses_set_up(pc)
    pc.reset()
    try:
        yield
    finally:
        pc.reset()
        pc.setReusePreconditioner(is_lagging)
        if operators is not None:
            pc.setOperators(*operators)


@contextmanager
def _submatrix(matrix: Any, rows: np.ndarray) -> Iterator[Any]:
    indices = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    index_set = PETSc.IS().createGeneral(indices, matrix.comm)
    part = matrix.createSubMatrix(index_set, index_set)
    try:
        yield part
    finally:
        part.destroy()
        index_set.destroy()


@contextmanager
def _gmres(pc: Any, matrix: Any, preconditioner: Any) -> Iterator[Any]:
    """The script's own KSP may be meant to solve only roughly."""
    ksp = PETSc.KSP().create(pc.comm)
    try:
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setTolerances(rtol=_RTOL, atol=0.0, max_it=_MOST_ITERATIONS)
        ksp.setPC(pc)
        give_operators(pc, matrix, preconditioner)
        yield ksp
    finally:
        ksp.destroy()
