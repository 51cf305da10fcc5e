"""A whole solve in one call of compiled code, for problems so small that Python is the cost."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat, tuning
from dolfinx_aa.codegen.positions import Recipe
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.jit.native import Native, words
from dolfinx_aa.linalg import band
from dolfinx_aa.nonlinear.request import Request, polished_accuracy
from dolfinx_aa.preconditioners.banded import SOURCES, BandedJacobian
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import FormResidual
from dolfinx_aa.result import Reason

_CALL_WORDS = 16
_REASONS = None, Reason.CONVERGED_RESIDUAL, Reason.CONVERGED_INCREMENT


class Solved(NamedTuple):
    """Where Newton's steps have converged, and ‖F‖ along the way."""

    reason: Reason
    iterations: int
    x: np.ndarray
    residual: np.ndarray
    last_step: np.ndarray
    residual_norms: list[float]


def is_plain(request: Request) -> bool:
    """Whether Newton's full steps may be taken with nobody looking on."""
    return request.test is None and request.full_step_below > 0 and not request.is_watched


def has_run_off(norms: list[float], start_size: float, size: float) -> bool:
    """Whether a singular Jacobian may have thrown x from one size to the other."""
    drop = min(tuning.RUN_OFF_DROP * norms[0], min(norms) / tuning.RUN_OFF_DROP)
    return size > tuning.RUN_OFF_GROWTH * start_size and not norms[-1] <= drop


class CompiledNewton:
    """Takes over once a solve in Python has shown that all its parts are compiled."""

    def __init__(self) -> None:
        self._loop: _Loop | None = None
        self._is_refused = False

    def prepare(self, problem: Problem, banded: BandedJacobian) -> None:
        """After a solve whose last Jacobian ``banded`` has factored."""
        evaluator, callbacks = problem.evaluator, problem.callbacks
        if self._is_refused or (self._loop is not None and self._loop.suits(problem)):
            return
        self._loop = None
        if not isinstance(evaluator, FormResidual) or evaluator.name != "fused":
            return
        if callbacks.can_fill and evaluator.jacobian is not None:
            try:
                recipe = evaluator.jacobian.recipe(callbacks.matrix)
                self._loop = recipe and _Loop(problem, evaluator, recipe, banded.lu)
            except Unsupported:
                self._is_refused = True

    def solve(self, problem: Problem, request: Request, x: np.ndarray, limit: int) -> Solved | None:
        """None unless plain steps from x, at most ``limit``, meet the script's test."""
        if self._loop is None or not is_plain(request) or not self._loop.suits(problem):
            return None
        return self._loop.solve(problem, request, x, limit)


class _Loop:
    """The addresses of all that compiled.c needs, and the arrays that lie there."""

    def __init__(
        self, problem: Problem, evaluator: FormResidual, jacobian: Recipe, lu: band.BandedLU
    ) -> None:
        layout, forms = problem.layout, problem.callbacks.forms
        assert forms is not None
        self._constrained, self._jacobian, self._lu = problem.constrained, jacobian, lu
        self._start, self._x, self._taken, gap = np.zeros((4, layout.size))
        self._residual = lu.residual
        self._data, self._norms = np.zeros(self._constrained.size), np.zeros(tuning.PLAIN_STEPS + 1)
        self._request, self._outcome = np.zeros(18), np.zeros(8)
        limits = tuning.STALLED, tuning.FAST_CONTRACTION, tuning.WITHIN_LUCK
        self._request[-4:] = tuning.IDLE_ULPS * layout.eps, *limits
        self._constants, calls = list(jacobian.constants), []
        for form, each, block in zip(
            forms.residual, evaluator.assemblers, layout.blocks, strict=True
        ):
            self._constants.append((form, constants := compat.pack_constants(form)))
            calls += [kernel.call(constants, self._residual[block]) for kernel in each.kernels]
        self._constants = [(form, values) for form, values in self._constants if values.size]
        blocks = [words(u.x.array, u.x.array.size) for u in layout.functions]
        counted = self._constrained, jacobian.values, jacobian.zeroed, jacobian.ones
        self._fields: tuple[Any, ...] = (
            *(layout.size, len(blocks), len(calls), len(jacobian.calls), *map(len, counted)),
            layout.count,
            np.array(blocks, np.int64),
            *map(_table, (calls, jacobian.calls, [lu.factorising(jacobian.values)], [lu.solving])),
            *(self._constrained, jacobian.zeroed, jacobian.ones, lu.status),
            *(*jacobian.view.pattern(), layout.labels, self._data, lu.solution),
            *(jacobian.values, self._start, self._x, self._taken, self._residual, gap, self._norms),
        )
        self._kept = evaluator.assemblers, np.array(words(*self._fields), np.int64)
        native = Native(problem.ranks, *SOURCES)
        self._follow = native.bound("follow_newton", self._kept[1], self._request, self._outcome)

    def suits(self, problem: Problem) -> bool:
        callbacks, view = problem.callbacks, self._jacobian.view
        return (
            problem.constrained is self._constrained
            and callbacks.can_fill
            and view.is_view_of(callbacks.matrix)
            and view.values(to_write=True) is self._jacobian.values
        )

    def solve(self, problem: Problem, request: Request, x: np.ndarray, limit: int) -> Solved | None:
        for form, values in self._constants:
            values[:] = compat.pack_constants(form)
        self._start[:], self._data[:] = x, problem.dirichlet_values
        limit = min(limit, tuning.PLAIN_STEPS)
        accuracy = request.is_loose, polished_accuracy(request)
        self._request[:-4] = min(request.max_it, limit), *request.numbers, *accuracy, limit
        began, reason = perf_counter(), _REASONS[self._follow()]
        *counts, start_size, size, _ = self._outcome.tolist()
        count, steps, residuals, jacobians, solves = map(int, counts)
        tally, norms = problem.tally, self._norms[: steps + 1].tolist()
        tally.operator_seconds += perf_counter() - began
        tally.form_evaluations += residuals
        tally.jacobian_assemblies += jacobians
        tally.linear_iterations += solves
        if reason is None or has_run_off(norms, start_size, size):
            return None
        return Solved(reason, count, self._x, self._residual, self._taken, norms)


def _table(calls: list[list[int]]) -> np.ndarray:
    return np.array([call + [0] * (_CALL_WORDS - len(call)) for call in calls], np.int64)
