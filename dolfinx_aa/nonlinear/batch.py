"""Sets up batch.c's loop for a problem, and calls it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.positions import Recipe
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.jit.native import Native, words
from dolfinx_aa.linalg.band import BandedLU
from dolfinx_aa.linear.banded import SOURCES
from dolfinx_aa.linear.base import LinearSolver
from dolfinx_aa.nonlinear.checks.tolerances import Norms
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.state import NewtonIterate, State
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.result import Reason

_CALL_WORDS = 16
_REASONS = None, Reason.CONVERGED_RESIDUAL, Reason.CONVERGED_INCREMENT


class Assembly(NamedTuple):
    """F and J as calls that C can make, each a function's address and its arguments.

    Attributes:
        unknowns: The arrays that the calls read x from.
        residual_calls: They add F to the factor's right-hand side.
        jacobian: Its calls, and the matrix that they fill.
        refresh: Brings their other data up to date, before a solve.
    """

    unknowns: list[np.ndarray]
    residual_calls: list[list[int]]
    jacobian: Recipe
    refresh: Callable[[], None]


class Batch:
    """Has a loop once a solve in Python has shown that all its parts are compiled."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        """More has been compiled."""
        self.loop: Loop | None = None
        self._is_refused = False

    def can_solve(self, problem: Problem, request: Request, solver: LinearSolver | None) -> bool:
        """Whether the loop can take Newton's full steps by this solver, with nobody looking on."""
        is_plain = request.test is None and request.full_step_below > 0 and not request.is_watched
        return is_plain and self._suits(problem, solver)

    def prepare(self, problem: Problem, solver: LinearSolver | None) -> None:
        """After a solve whose Jacobians this solver has factored."""
        if (
            solver is None
            or solver.band is None
            or self._is_refused
            or self._suits(problem, solver)
        ):
            return
        self.loop = None
        self._is_refused = True
        with suppress(Unsupported):
            if assembly := _assembly(problem, solver.band):
                self.loop = Loop(problem, assembly, solver.band)
            self._is_refused = False

    def _suits(self, problem: Problem, solver: LinearSolver | None) -> bool:
        return (
            self.loop is not None and solver is not None and self.loop.suits(problem, solver.band)
        )


class Loop:
    """The arrays that batch.c works in. The next solve overwrites those of this one's state.

    Attributes:
        residual_norms: Those of the last solve.
    """

    def __init__(self, problem: Problem, assembly: Assembly, band: BandedLU) -> None:
        layout, jacobian = problem.layout, assembly.jacobian
        self.residual_norms: list[float] = []
        self._assembly = assembly
        self._band = band
        self._rows = problem.constraints.rows
        starts, columns = jacobian.view.pattern()
        vectors = "start", "start_residual", "x", "taken", "gap"
        self._arrays: dict[str, Any] = {
            **{name: np.zeros(layout.size) for name in vectors},
            "block": np.array([words(array, array.size) for array in assembly.unknowns], np.int64),
            "residual_call": _table(assembly.residual_calls),
            "jacobian_call": _table(jacobian.calls),
            "factorise": _table([band.factorising(jacobian.values)]),
            "solve": _table([band.solving]),
            "status": band.status,
            "residual": band.residual,
            "step": band.solution,
            "constrained_at": self._rows,
            "data": np.zeros(self._rows.size),
            "zeroed_at": jacobian.zeroed,
            "ones_at": jacobian.ones,
            "starts": starts,
            "columns": columns,
            "values": jacobian.values,
            "labels": layout.labels,
            "norms": np.zeros(problem.tuning.newton.batch_steps + 1),
            "field_norms": np.zeros((layout.count, 4)),
        }
        self._native = Native(problem.ranks, *SOURCES)
        self._problem = self._native.struct(
            "Problem",
            size=layout.size,
            fields=layout.count,
            blocks=len(assembly.unknowns),
            residual_calls=len(assembly.residual_calls),
            jacobian_calls=len(jacobian.calls),
            constrained=self._rows.size,
            entries=len(jacobian.values),
            zeroed=len(jacobian.zeroed),
            ones=len(jacobian.ones),
            **self._arrays,
        )
        self._outcome = self._native.struct("Outcome")
        self._settings: tuple[Any, ...] = ()
        self._measure = self._native.bound("measure_fields", self._problem)

    def suits(self, problem: Problem, band: BandedLU | None) -> bool:
        """Whether all that it has the address of is still in use."""
        callbacks, jacobian = problem.callbacks, self._assembly.jacobian
        return (
            band is self._band
            and problem.constraints.rows is self._rows
            and callbacks.can_fill
            and jacobian.view.is_view_of(callbacks.matrix)
            and jacobian.view.values(to_write=True) is jacobian.values
        )

    def solve(self, problem: Problem, request: Request, x: np.ndarray, limit: int) -> State | None:
        """None unless plain steps from x, at most ``limit``, meet the script's test."""
        arrays, tally, outcome = self._arrays, problem.tally, self._outcome
        self._assembly.refresh()
        self._ask(request, min(request.max_it, limit, problem.tuning.newton.batch_steps))
        arrays["start"][:] = x
        if self._rows.size:
            arrays["data"][:] = problem.constraints.values
        began = perf_counter()
        reason = _REASONS[self._follow()]
        tally.operator_seconds += perf_counter() - began
        tally.residual_evaluations += outcome.steps + 1
        tally.jacobian_assemblies += outcome.jacobians
        tally.linear_iterations += outcome.steps
        self.residual_norms = arrays["norms"][: outcome.steps + 1].tolist()
        return reason and self._state(x, reason)

    def measure_fields(self, problem: Problem) -> list[list[float]]:
        """For each, the norms of the next step, the last step, its change and its value."""
        self._measure()
        problem.tally.linear_iterations += 1
        return self._arrays["field_norms"].tolist()

    def _ask(self, request: Request, max_it: int) -> None:
        settings = max_it, request.tolerances, request.full_step_below, request.longest_step
        if settings == self._settings:
            return
        self._settings = settings
        self._request = self._native.struct(
            "Request",
            max_it=max_it,
            full_step_below=request.full_step_below,
            longest_step=request.longest_step,
            **asdict(request.tolerances),
        )
        structs = self._problem, self._request, self._outcome
        self._follow = self._native.bound("follow_newton", *structs)

    def _state(self, incoming: np.ndarray, reason: Reason) -> State:
        arrays, outcome, history = self._arrays, self._outcome, self.residual_norms
        first, norm = history[0], history[-1]
        origin = incoming if outcome.misses_data else None
        start = Iterate(arrays["start"], arrays["start_residual"], origin)
        point = Iterate(arrays["x"], arrays["residual"].copy())  # the next band solve writes there
        norms = Norms(outcome.steps, norm, outcome.step, outcome.size, first, outcome.first_step)
        steps = (arrays["taken"],) if outcome.count else ()
        newton = NewtonIterate(point, norms, min(history), steps, is_exact=True)
        contractions = (history[1] / first,) if outcome.steps else ()
        path = start, point, norm, newton, newton, None, contractions
        return State(*path, iterations=outcome.count, reason=reason)


def _assembly(problem: Problem, band: BandedLU) -> Assembly | None:
    """That of a problem whose residual and Jacobian both need no stock assembler."""
    evaluator, callbacks = problem.evaluator, problem.callbacks
    assemblers = [each.stand_in or each for each in evaluator.assemblers]
    if not (callbacks.can_fill and evaluator.jacobian):
        return None
    if any(each.notes for each in assemblers) or not any(each.kernels for each in assemblers):
        return None
    if (jacobian := evaluator.jacobian.recipe(callbacks.matrix)) is None:
        return None
    assert callbacks.forms is not None
    layout = problem.layout
    packed, calls = list(jacobian.constants), []
    for form, each, block in zip(callbacks.forms.residual, assemblers, layout.blocks, strict=True):
        constants = compat.pack_constants(form)
        packed.append((form, constants))
        calls += [kernel.call(constants, band.residual[block]) for kernel in each.kernels]

    sources = [compat.constant_sources(form, constants) for form, constants in packed]
    copies = [pair for pairs in sources for pair in pairs or ()]
    to_pack = [each for each, pairs in zip(packed, sources, strict=True) if pairs is None]

    def refresh() -> None:
        for part, source in copies:
            part[:] = source
        for form, constants in to_pack:
            constants[:] = compat.pack_constants(form)

    return Assembly([u.x.array for u in layout.functions], calls, jacobian, refresh)


def _table(calls: list[list[int]]) -> np.ndarray:
    return np.array([call + [0] * (_CALL_WORDS - len(call)) for call in calls], np.int64)
