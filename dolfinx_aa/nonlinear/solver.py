"""Runs solves on one problem, and keeps what is worth keeping from one to the next."""

import math
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.schedule import Schedule
from dolfinx_aa.nonlinear import window
from dolfinx_aa.nonlinear.conclusion import Outcome
from dolfinx_aa.nonlinear.count import NewtonCount
from dolfinx_aa.nonlinear.fronts import FrontWatch
from dolfinx_aa.nonlinear.history import History, Stopped
from dolfinx_aa.nonlinear.loop import Loop
from dolfinx_aa.nonlinear.predictor import Predictor
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.rounding import Rounding
from dolfinx_aa.nonlinear.state import Memory, Solve
from dolfinx_aa.options import Options
from dolfinx_aa.preconditioners.base import Preconditioner
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.preconditioners.mass import ConsistentMass, FormOperator, LumpedMass
from dolfinx_aa.problem.callbacks import Callbacks, read
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual, same_objects
from dolfinx_aa.problem.validation import compile_on
from dolfinx_aa.result import Reason, Result, Timings
from dolfinx_aa.selection.costs import stock_seconds
from dolfinx_aa.selection.selector import Selector
from dolfinx_aa.selection.start import StartMode


class Solver:
    """Builds its parts at the first solve, and again if the problem or the options change."""

    _evaluator: FormResidual | CallbackResidual

    def __init__(self) -> None:
        self._identity: list[Any] | None = None
        self._memory: Memory | None = None

    def solve(
        self,
        callbacks: Callbacks,
        request: Request,
        options: Options,
        petsc_options: dict[str, Any],
    ) -> Result:
        """Solve in place. If this raises, u is as it came in; else it is the last finite iterate.

        Args:
            callbacks: The problem.
            request: What the script asks.
            options: The plug-in's options.
            petsc_options: Those for the solver of a pinned operator.
        """
        began = perf_counter()
        self._incoming = read(callbacks.vector)
        self._saved = [u.x.array.copy() for u in callbacks.functions]
        forms = callbacks.forms
        identity = [options, *callbacks.functions, *(forms.residual if forms else ())]
        identity += [form for row in (forms and forms.jacobian) or () for form in row]
        is_new = not same_objects(identity, self._identity)
        ranks = Collective(callbacks.comm) if is_new else self._evaluator.layout.ranks
        try:
            with ranks.deferring_interrupts(), np.errstate(all="ignore"):
                if is_new:
                    self.destroy()
                    self._schedule = Schedule(ranks, options.reproducible)
                with self._schedule.deferring():
                    problem, memory = self._prepare(ranks, callbacks, options, petsc_options)
                    self._identity = identity
                    result = _solve(problem, request, memory, self._incoming, began)
                self._schedule.book(result.seconds)
                return result
        except BaseException:
            self.restore(callbacks)
            if self._memory is not None:
                self._memory.selector.finish(converged=False)
            raise

    def _prepare(
        self,
        ranks: Collective,
        callbacks: Callbacks,
        options: Options,
        petsc_options: dict[str, Any],
    ) -> tuple[Problem, Memory]:
        """Build all at the first solve. At a later one, take up what has been compiled since."""
        if self._memory is None:
            layout = _layout(ranks, callbacks, self._incoming, options)
            self._schedule.expect(stock_seconds(layout, callbacks.is_direct))
            layout.renew()
            forms = callbacks.forms
            self._evaluator = FormResidual(layout, forms) if forms else CallbackResidual(layout)
            problem = Problem(callbacks, self._evaluator)
            self._memory = _memory(problem, options, petsc_options)
            return problem, self._memory
        if self._schedule.is_due():
            self._evaluator.layout.renew()
            self._evaluator.renew()
            self._memory.selector.renew(self._evaluator)
            anderson = window.accelerator(self._evaluator.layout, options)
            self._memory = replace(self._memory, anderson=anderson)
        return Problem(callbacks, self._evaluator), self._memory

    def restore(self, callbacks: Callbacks) -> None:
        """Put back u as it came into the last solve. This needs no communication."""
        with callbacks.vector.getBuffer() as values:
            values[:] = self._incoming
        for u, saved in zip(callbacks.functions, self._saved, strict=True):
            u.x.array[:] = saved

    def destroy(self) -> None:
        """Free PETSc objects. Collective."""
        if self._memory is not None:
            self._memory.destroy()
        self._identity = self._memory = None


def _layout(
    ranks: Collective, callbacks: Callbacks, values: np.ndarray, options: Options
) -> Layout:
    needs_space = options.operator not in ("auto", "jacobian") or options.norm is not None
    if needs_space and not callbacks.functions:
        raise ValueError(
            "A mass operator, a form for implicit and norm all need the function space, which "
            "this SNES does not show. Call setUnknown(u) on its Python context."
        )
    return Layout(ranks, callbacks.functions, values.size, values.dtype, options.fused)


def _memory(problem: Problem, options: Options, petsc_options: dict[str, Any]) -> Memory:
    layout = problem.layout

    def matrix_of(name: str) -> FormMatrix:
        spaces = [u.function_space for u in layout.functions]
        return FormMatrix(layout.ranks, compile_on(name, getattr(options, name), spaces))

    anderson = window.accelerator(layout, options)
    pinned: Preconditioner | None = {
        "auto": lambda: None,
        "jacobian": UserJacobian,
        "lumped": LumpedMass,
        "mass": lambda: ConsistentMass(problem, petsc_options),
        "form": lambda: FormOperator(problem, matrix_of("implicit"), petsc_options),
    }[options.operator]()  # type: ignore[operator]
    return Memory(
        options,
        Selector(problem, pinned),
        StartMode(),
        Predictor(layout, options.predictor),
        anderson,
        Rounding(layout),
        NewtonCount(),
        FrontWatch(),
        None if options.norm is None else matrix_of("norm"),
    )


def _solve(
    problem: Problem, request: Request, memory: Memory, incoming: np.ndarray, began: float
) -> Result:
    ranks, layout, tally = problem.ranks, problem.layout, problem.tally
    reductions, exchanges, waited = (
        ranks.reductions,
        layout.exchanges,
        problem.communication_seconds,
    )
    if memory.norm is not None:
        memory.norm.update()
    # An update hook may move the Dirichlet entries itself.
    is_scripted = request.update is not None and memory.selector.has_jacobian
    start, norm = problem.checked(problem.start_from(incoming, find_constraints=not is_scripted))
    history = History(request, memory.options.max_sub_it, incoming)
    try:
        history.add(start, norm)
        outcome = Outcome(Reason.NOT_FINITE, start, 0)
        if math.isfinite(norm):
            outcome = Loop(Solve(problem, request, memory, start, history)).run()
    except Stopped as stop:
        outcome = Outcome(stop.reason, start, 0)

    reason, end, count = outcome
    memory.selector.finish(reason.converged)
    if reason.converged:
        if end is not start:
            memory.predictor.record(start, end)
        if count:
            problem.callbacks.report_linear_success()
        if end.newton_x is not history.last_finite:  # a later iterate was no better
            history.residual_norms.append(ranks.norm(end.newton_residual))
        problem.callbacks.store(end.newton_x, end.newton_residual)
    else:
        problem.callbacks.store(history.last_finite, None)

    seconds, waited = perf_counter() - began, problem.communication_seconds - waited
    rest = seconds - tally.residual_seconds - tally.operator_seconds - waited
    return Result(
        converged=reason.converged,
        reason=reason,
        sub_iterations=len(history.residual_norms) - 1,
        residual_evaluations=tally.form_evaluations + problem.callbacks.residual_calls,
        jacobian_assemblies=tally.jacobian_assemblies,
        linear_iterations=tally.linear_iterations,
        residual_norms=tuple(history.residual_norms),
        seconds=seconds,
        operator=history.operators[-1] if history.operators else "none",
        operators=tuple(history.operators) or ("none",),
        evaluator=problem.evaluator.name,
        evaluator_note=problem.evaluator.note,
        predictor_order=memory.predictor.order_used if history.operators else 0,
        reductions=ranks.reductions - reductions,
        ghost_exchanges=layout.exchanges - exchanges,
        timings=Timings(tally.residual_seconds, tally.operator_seconds, rest, waited),
        newton_iterations=count,
    )
