"""Runs the inner SNES that is the last resort of `AndersonSNES`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.snes_reasons import Code
from dolfinx_aa.problem.host import RoundingWatch, read, write


class Callbacks(NamedTuple):
    """The user's, on flat arrays and with no SNES for a first argument.

    Attributes:
        residual: Returns F(x).
        jacobian: Assembles the outer SNES's matrices at x.
        monitor: Told the iteration, x, F(x) and its norm.
        test: A convergence test, or None.
        update: The hook before each iteration, or None.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], None]
    monitor: Callable[[int, np.ndarray, np.ndarray, float], None]
    test: Callable[..., Any] | None
    update: Callable[[int], Any] | None


class _Guard:
    """Holds back an exception, which would leave PETSc's vectors locked if it crossed it."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def __call__(self, callback: Callable[..., Any], fallback: Any = None) -> Callable[..., Any]:
        def call(_: Any, *arguments: Any) -> Any:
            if self.error is None:
                try:
                    return callback(*arguments)
                except BaseException as error:
                    self.error = error
            if isinstance(arguments[-1], PETSc.Vec):
                arguments[-1].set(np.nan)  # a residual that ends the solve
            return fallback

        return call


def run_inner_snes(
    inner: Any, outer: Any, template: Any, x: np.ndarray, limit: int, callbacks: Callbacks
) -> tuple[int, bool]:
    """Solve from x with the outer SNES's tolerances, matrices and linear solver.

    Returns:
        PETSc's reason, and whether the steps had sunk to rounding error.
    """
    guarded, watch = _Guard(), RoundingWatch(Collective(outer.comm.tompi4py()))
    solution, output = template.duplicate(), outer.getFunction()[0].duplicate()
    matrices = outer.getJacobian()[:2]

    def monitor(iteration: int, norm: float) -> None:
        if iteration == 0:
            return
        values = read(solution)
        callbacks.monitor(iteration, values, read(output), norm)
        if watch.has_stalled(read(inner.getSolutionUpdate()), values) and not inner.reason:
            inner.setConvergedReason(Code.DIVERGED_MAX_IT)

    write(solution, x)
    if (bounds := compat.variable_bounds(outer)) is not None:
        if not inner.getType().startswith("vi"):
            inner.setType("vinewtonrsls")
        inner.setVariableBounds(*bounds)
    inner.setKSP(outer.getKSP())
    inner.setFunction(guarded(lambda at, out: write(out, callbacks.residual(read(at)))), output)
    inner.setJacobian(guarded(lambda at, *_: callbacks.jacobian(read(at))), *matrices)
    inner.setTolerances(*outer.getTolerances()[:3], limit)
    inner.setMonitor(guarded(monitor))
    if callbacks.test:
        inner.setConvergenceTest(guarded(callbacks.test, Code.DIVERGED_DTOL))
    if callbacks.update:
        inner.setUpdate(guarded(callbacks.update))
    try:
        inner.solve(None, solution)
        code = inner.getConvergedReason()
    except PETSc.Error:  # ksp_error_if_not_converged
        code = Code.DIVERGED_LINEAR_SOLVE
    finally:
        _release(inner, output, matrices)
        solution.destroy()
        output.destroy()
    if guarded.error is not None:
        raise guarded.error
    return code, code == Code.DIVERGED_MAX_IT and watch.stalled


def _release(inner: Any, output: Any, matrices: tuple) -> None:
    """The callbacks hold the outer SNES, which holds the inner one."""
    inner.cancelMonitor()
    inner.setConvergenceTest("default")
    inner.setUpdate(None)
    inner.setFunction(_unset, output)
    inner.setJacobian(_unset, *matrices)
    inner.reset()
    inner.setIterationNumber(0)


def _unset(*_: Any) -> None:
    raise RuntimeError("The last-resort SNES runs only inside a solve.")
