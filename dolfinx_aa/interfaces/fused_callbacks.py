"""Gives PETSc's own iteration the fused residual and Jacobian."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa.problem.callbacks import read, write
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import FormResidual

_ULPS = 4  # by which a direct solve can miss a Dirichlet value


class FusedCallbacks:
    """Stands between a SNES and the script's callbacks for one solve. Work goes to the tally.

    Args:
        problem: Has the callbacks.
        before_jacobian: Is called, on all ranks, before each Jacobian.
    """

    def __init__(self, problem: Problem, before_jacobian: Callable[[], None]) -> None:
        self._problem, self._before_jacobian = problem, before_jacobian

    @contextmanager
    def installed(self, snes: Any) -> Iterator[None]:
        """Serve a SNES and its nonlinear preconditioners in this block.

        petsc4py looks a callback up at each call. So PETSc's own pointers stay as they are, which
        may be those for finite differences or for a matrix-free Jacobian.
        """
        ours = {"__function__": self._residual, "__jacobian__": self._jacobian}
        scripts = {name: snes.getAttr(name) for name in ours}
        with ExitStack() as stack:
            for each in _with_preconditioners(snes):
                for name, callback in scripts.items():
                    if callback is not None and each.getAttr(name) in (None, callback):
                        stack.enter_context(_replaced(each, name, (ours[name], (callback,), {})))
            yield

    def _residual(self, snes: Any, x: Any, out: Any, callback: tuple) -> None:
        problem, began = self._problem, perf_counter()
        if not problem.layout.may_compile:
            _call(callback, snes, x, out)
        elif (residual := self._from_forms(x)) is None:
            problem.evaluator.interception.residual(_call, callback, snes, x, out)
        elif problem.ranks.any(not np.isfinite(residual).all()):
            _call(callback, snes, x, out)  # the stock assembler has the last word on a NaN
        else:
            write(out, residual)
        problem.tally.residual_evaluations += 1
        problem.tally.residual_seconds += perf_counter() - began

    def _from_forms(self, vector: Any) -> np.ndarray | None:
        """F, unless the callback is the user's, or x misses the Dirichlet data."""
        problem, evaluator = self._problem, self._problem.evaluator
        if not isinstance(evaluator, FormResidual):
            return None
        x, layout = read(vector), problem.layout
        rows, values = evaluator.constraints(problem.callbacks.bcs)
        gaps = x[rows] - values
        if problem.ranks.any(gaps.any()):
            rounding = _ULPS * layout.eps * layout.largest(x)[0][layout.labels[rows]]
            if problem.ranks.any((np.abs(gaps) > rounding).any()):
                return None
        with np.errstate(all="ignore"):
            residual = evaluator(x)
        residual[rows] = gaps
        return residual

    def _jacobian(self, snes: Any, x: Any, matrix: Any, other: Any, callback: tuple) -> None:
        self._before_jacobian()
        problem, began = self._problem, perf_counter()
        if not problem.layout.may_compile:
            _call(callback, snes, x, matrix, other)
        elif not problem.callbacks.can_fill:
            problem.evaluator.interception.jacobian(_call, callback, snes, x, matrix, other)
        elif not self._fill(x, matrix):
            _call(callback, snes, x, matrix, other)
        problem.tally.jacobian_assemblies += 1
        problem.tally.jacobian_seconds += perf_counter() - began

    def _fill(self, x: Any, matrix: Any) -> bool:
        problem, fused = self._problem, self._problem.evaluator.jacobian
        if fused is None:
            return False
        problem.layout.load(read(x))
        return fused.assemble(matrix, problem.callbacks.bcs or [])


def _call(callback: tuple, *leading: Any) -> None:
    function, arguments, keywords = callback
    function(*leading, *arguments, **keywords)


def _with_preconditioners(snes: Any) -> list[Any]:
    return [snes, *_with_preconditioners(snes.getNPC())] if snes.hasNPC() else [snes]


@contextmanager
def _replaced(snes: Any, name: str, ours: tuple) -> Iterator[None]:
    before = snes.getAttr(name)
    snes.setAttr(name, ours)
    try:
        yield
    finally:
        if snes.getAttr(name) is ours:  # else the script has set another meanwhile
            snes.setAttr(name, before)
