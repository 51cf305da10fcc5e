"""Runs solves on one problem: sets up, drives, stores the answer and learns for the next."""

import math
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa import explanation, tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import compiler
from dolfinx_aa.jit.schedule import Schedule
from dolfinx_aa.nonlinear.context import Context
from dolfinx_aa.nonlinear.driver import drive
from dolfinx_aa.nonlinear.history import History
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.plan import make_plan
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.options import Options
from dolfinx_aa.policy.costs import stock_step_seconds
from dolfinx_aa.problem.assemblers import is_set_up
from dolfinx_aa.problem.callbacks import Callbacks, read
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual, same_objects
from dolfinx_aa.result import Result, Timings
from dolfinx_aa.trace import Event, Phase, StepDown, Trace


class NonlinearSolver:
    """Builds its parts at the first solve, and again if the problem or the options change."""

    _evaluator: FormResidual | CallbackResidual

    def __init__(self, thresholds: tuning.Tuning | None = None) -> None:
        self._tuning = thresholds or tuning.DEFAULT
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
        identity = _identity(callbacks, options)
        is_new = not same_objects(identity, self._identity)
        ranks = Collective(callbacks.comm) if is_new else self._evaluator.layout.ranks
        try:
            with ranks.deferring_interrupts(), np.errstate(all="ignore"):
                if is_new:
                    self.destroy()
                    self._schedule = Schedule(ranks, self._tuning.compilation, options.reproducible)
                with self._schedule:
                    problem, memory = self._prepare(ranks, callbacks, options, petsc_options)
                    self._identity = identity
                    result = self._solve(problem, request, memory, began)
                self._schedule.book(result.seconds, result.newton_iterations)
            if ranks.rank == 0:
                self._reported = explanation.log(result, self._reported)
            return result
        except BaseException:
            self.restore(callbacks)
            if self._memory is not None:
                self._memory.selector.abandon()
            raise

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

    def _prepare(
        self,
        ranks: Collective,
        callbacks: Callbacks,
        options: Options,
        petsc_options: dict[str, Any],
    ) -> tuple[Problem, Memory]:
        """Build all at the first solve. At a later one, load what has been compiled since."""
        if self._memory is None:
            layout = _layout(ranks, callbacks, self._incoming, options)
            forms = callbacks.forms
            is_known = not ranks.any(not (forms and all(map(is_set_up, forms.residual))))
            step_seconds = stock_step_seconds(layout, callbacks.is_direct)
            self._schedule.expect(step_seconds, self._tuning.newton.usual_steps, is_known)
            layout.renew(self._why_not_compiled(options))
            self._evaluator = FormResidual(layout, forms) if forms else CallbackResidual(layout)
            problem = Problem(callbacks, self._evaluator, self._tuning)
            self._memory = Memory.new(problem, options, petsc_options)
            return problem, self._memory
        problem = Problem(callbacks, self._evaluator, self._tuning)
        if self._schedule.is_due():
            problem.layout.renew(self._why_not_compiled(options))
            self._evaluator.renew()
            self._memory.renew(problem)
        return problem, self._memory

    def _solve(self, problem: Problem, request: Request, memory: Memory, began: float) -> Result:
        ranks, layout, tally = problem.ranks, problem.layout, problem.tally
        reductions, exchanges = ranks.reductions, layout.exchanges
        waited = problem.communication_seconds

        plan = make_plan(problem, request, memory, self._schedule.is_cold)
        history = History(request.monitor, memory.options.max_sub_it, self._incoming)
        context = Context(problem, request, plan, memory, history)
        state, stages = drive(context, State.at(Iterate(self._incoming, self._incoming[:0])))
        trace = Trace(plan.route, stages, self._step_down(memory.options))
        _store(context, state)
        _learn(context, state, trace)

        assert state.reason is not None
        seconds = perf_counter() - began
        waited = problem.communication_seconds - waited
        rest = seconds - tally.residual_seconds - tally.operator_seconds - waited
        return Result(
            converged=state.reason.converged,
            reason=state.reason,
            sub_iterations=history.sub_iterations,
            residual_evaluations=tally.residual_evaluations,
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
            newton_iterations=state.iterations,
            rationale=explanation.rationale(trace),
            trace=trace,
        )

    def _why_not_compiled(self, options: Options) -> str:
        if not options.fused:
            return "fused=False was given"
        return "" if self._schedule.may_load else f"it is {explanation.WAITING}"

    def _step_down(self, options: Options) -> StepDown:
        if not self._evaluator.note:
            return StepDown.NONE
        if not options.fused:
            return StepDown.SWITCHED_OFF
        if self._schedule.is_waiting:
            return StepDown.NOT_COMPILED_YET
        return StepDown.NO_COMPILER if compiler.has_failed() else StepDown.UNSUPPORTED


def _store(context: Context, state: State) -> None:
    """Give the user the answer, or else the last finite iterate."""
    problem, history, end = context.problem, context.history, state.point
    x, residual = history.last_finite, None
    if state.reason and state.reason.converged:
        if end.newton_x is not x:  # a later iterate was no better
            history.residual_norms.append(problem.ranks.norm(end.newton_residual))
        x, residual = end.newton_x, end.newton_residual
        if state.iterations:
            problem.callbacks.report_linear_success()
    problem.bring_user_state_to(x)
    problem.callbacks.store(x, residual)


def _learn(context: Context, state: State, trace: Trace) -> None:
    problem, memory, history = context.problem, context.memory, context.history
    converged = state.reason is not None and state.reason.converged
    if converged and state.point is not state.start:
        memory.predictor.record(state.start, state.point)
    if converged and trace.stages[-1].phase is not Phase.BATCH:
        memory.batch.prepare(problem, memory.selector.fixed)
    if history.sub_iterations and trace.stages[-1].event is not Event.STOPPED:
        contractions = state.contractions or (math.inf,)
        fallen = problem.tuning.run_off.drop_at_rest * state.first_norm
        if converged and history.residual_norms[-1] > fallen:
            contractions = ()  # the run is at rest, and what did not contract was rounding error
        memory.trend.learn(contractions, state.iterations, trace.has_served_at_once)
    memory.selector.finish(problem, converged)


def _identity(callbacks: Callbacks, options: Options) -> list[Any]:
    """The objects that a solver's parts are built from."""
    identity = [options, *callbacks.functions]
    if forms := callbacks.forms:
        identity += forms.residual
        for row in forms.jacobian or ():
            identity += row
    return identity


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
