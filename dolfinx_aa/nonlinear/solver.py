"""Runs solves on one problem, and keeps what is worth keeping from one to the next."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa import explanation
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.schedule import Schedule
from dolfinx_aa.nonlinear.compiled import CompiledNewton
from dolfinx_aa.nonlinear.count import NewtonCount
from dolfinx_aa.nonlinear.fronts import FrontWatch
from dolfinx_aa.nonlinear.plain import PlainNewton
from dolfinx_aa.nonlinear.predictor import Predictor
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.rounding import Rounding
from dolfinx_aa.nonlinear.run import run
from dolfinx_aa.nonlinear.state import Memory
from dolfinx_aa.nonlinear.window import Window
from dolfinx_aa.options import Options
from dolfinx_aa.preconditioners.base import Preconditioner
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.preconditioners.mass import ConsistentMass, FormOperator, LumpedMass
from dolfinx_aa.problem.assemblers import is_set_up
from dolfinx_aa.problem.callbacks import Callbacks, read
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual, same_objects
from dolfinx_aa.problem.validation import compile_on
from dolfinx_aa.result import Result
from dolfinx_aa.selection.costs import stock_seconds
from dolfinx_aa.selection.selector import Selector
from dolfinx_aa.selection.start import StartMode


class Solver:
    """Builds its parts at the first solve, and again if the problem or the options change."""

    _evaluator: FormResidual | CallbackResidual

    def __init__(self) -> None:
        self._identity: list[Any] | None = None
        self._memory: Memory | None = None
        self._reported = ""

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
                with self._schedule:
                    problem, memory = self._prepare(ranks, callbacks, options, petsc_options)
                    self._identity = identity
                    result = run(
                        problem, request, memory, self._incoming, began, self._schedule.is_starting
                    )
                self._schedule.book(result.seconds)
            if result.evaluator_note not in ("", self._reported) and ranks.rank == 0:
                self._reported = result.evaluator_note
                explanation.report_step_down(self._reported)
            return result
        except BaseException:
            self.restore(callbacks)
            if self._memory is not None:
                self._memory.selector.abandon()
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
            forms = callbacks.forms
            is_known = not ranks.any(not (forms and all(map(is_set_up, forms.residual))))
            self._schedule.expect(stock_seconds(layout, callbacks.is_direct), is_known)
            layout.renew(self._why_not_compiled(options))
            self._evaluator = FormResidual(layout, forms) if forms else CallbackResidual(layout)
            problem = Problem(callbacks, self._evaluator, not options.reproducible)
            self._memory = _memory(problem, options, petsc_options)
            return problem, self._memory
        if self._schedule.is_due():
            self._evaluator.layout.renew(self._why_not_compiled(options))
            self._evaluator.renew()
            self._memory.selector.renew(self._evaluator)
            self._memory.window.renew()
            self._memory = replace(self._memory, compiled=CompiledNewton())
        return Problem(callbacks, self._evaluator, not options.reproducible), self._memory

    def _why_not_compiled(self, options: Options) -> str:
        if not options.fused:
            return "fused=False was given"
        return "" if self._schedule.is_earned else f"it is {explanation.WAITING}"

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
    return Layout(ranks, callbacks.functions, values.size, values.dtype)


def _memory(problem: Problem, options: Options, petsc_options: dict[str, Any]) -> Memory:
    layout = problem.layout

    def matrix_of(name: str) -> FormMatrix:
        spaces = [u.function_space for u in layout.functions]
        return FormMatrix(layout.ranks, compile_on(name, getattr(options, name), spaces))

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
        Window(layout, options),
        Rounding(layout),
        NewtonCount(),
        FrontWatch(),
        CompiledNewton(),
        PlainNewton(),
        None if options.norm is None else matrix_of("norm"),
    )
