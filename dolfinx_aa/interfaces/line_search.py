"""Runs the user's own PETSc line search on our residual."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.interfaces.snes_reasons import reason_of
from dolfinx_aa.problem.callbacks import read, write
from dolfinx_aa.result import Reason

_LIMITS_FACTOR = PETSc.Sys.getVersion() >= (3, 24)  # before, its largest step was a length
_ARMIJO_MARGIN = 1e-6


class _Search:
    """What the line search sees of the problem, as F and as the Jacobian."""

    residual: Callable[[np.ndarray], np.ndarray] | None = None
    error: BaseException | None = None
    start: np.ndarray

    def evaluate(self, _: Any, x: Any, out: Any) -> None:
        """An exception would leave PETSc's vectors locked, so it is held back."""
        assert self.residual is not None
        if self.error is None:
            try:
                return write(out, self.residual(read(x)))
            except BaseException as error:
                self.error = error
        return out.set(np.nan)

    def mult(self, _: Any, step: Any, out: Any) -> None:
        """The only product asked for is with Newton's step, which gives F."""
        write(out, self.start)


class PetscLineSearch:
    """Lends a SNES's line search to a stand-in SNES, whose callbacks are ours.

    Attributes:
        passed_with: PETSc's reason, if the search has called the solve converged on its own test.
    """

    def __init__(self) -> None:
        self.passed_with = 0
        self._search, self._objects = _Search(), list[Any]()

    def apply(
        self,
        snes: Any,
        residual: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        start: np.ndarray,
        step: np.ndarray,
    ) -> np.ndarray | Reason:
        """From x, where F is ``start``, along the step: the next point, or why there is none."""
        search, line_search = self._search, libpetsc.line_search(snes)
        stand_in, _, *vectors = self._objects or self._create(snes.comm, x.size)
        for vector, values in zip(vectors, (x, start, -step), strict=True):
            write(vector, values)
        stand_in.setTolerances(*snes.getTolerances())
        stand_in.setConvergedReason(0)
        search.residual, search.start = residual, start
        libpetsc.call("SNESLineSearchSetSNES", line_search, stand_in)
        try:
            norm = ctypes.byref(libpetsc.Real(vectors[1].norm()))
            libpetsc.call("SNESLineSearchApply", line_search, *vectors[:2], norm, vectors[2])
            if search.error is not None:
                raise search.error
        finally:
            libpetsc.call("SNESLineSearchSetSNES", line_search, snes)
            search.residual = search.error = None
        (failure,) = libpetsc.get("SNESLineSearchGetReason", line_search, ctypes.c_int)
        if code := stand_in.getConvergedReason():
            self.passed_with = self.passed_with or max(code, 0)
            return reason_of(code)
        if not failure:
            return read(vectors[0])
        is_within_stol = vectors[2].norm() < snes.stol * vectors[0].norm()
        return Reason.CONVERGED_INCREMENT if is_within_stol else Reason.LINE_SEARCH_FAILED

    def destroy(self) -> None:
        """Free PETSc objects."""
        while self._objects:
            self._objects.pop().destroy()

    def _create(self, comm: Any, size: int) -> list[Any]:
        sizes = size, PETSc.DECIDE
        vectors = [PETSc.Vec().createMPI(sizes, comm=comm) for _ in range(3)]
        matrix = PETSc.Mat().createPython((sizes, sizes), self._search, comm=comm)
        matrix.setUp()
        stand_in = PETSc.SNES().create(comm)
        stand_in.setFunction(self._search.evaluate, vectors[1])
        stand_in.setJacobian(self._search.evaluate, matrix)  # never called
        stand_in.setMaxFunctionEvaluations(2**31 - 1)
        self._objects = [stand_in, matrix, *vectors]
        return self._objects


def sure_steps(search: libpetsc.Handle, kind: str | None) -> tuple[float, float]:
    """A line search takes any full step that scales ‖F‖ by less than this, and is no longer."""
    real = libpetsc.Real
    if kind != "bt" or libpetsc.get("SNESLineSearchGetDefaultMonitor", search, libpetsc.Handle)[0]:
        return 0.0, 0.0
    (alpha,) = libpetsc.get("SNESLineSearchBTGetAlpha", search, real)
    limit = libpetsc.get("SNESLineSearchGetTolerances", search, *5 * [real], libpetsc.Int)[1]
    if _LIMITS_FACTOR:
        limit = math.inf if limit >= 1 else 0.0
    return math.sqrt(max(1 - 2 * alpha - _ARMIJO_MARGIN, 0)), limit
