"""Runs solves on one problem: sets it up, keeps what lasts, and makes the record."""

from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa import explanation, tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import compiler
from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear import attempt
from dolfinx_aa.nonlinear.memory import Memory
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.scheduled import Scheduled, identity_of
from dolfinx_aa.options import Options
from dolfinx_aa.problem.callbacks import Callbacks, read, write
from dolfinx_aa.problem.late_jacobian import LateJacobian
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.preparation import build_ahead
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.reach import Reach
from dolfinx_aa.problem.residuals import same_objects
from dolfinx_aa.result import ConvergenceError, Result, Timings
from dolfinx_aa.trace import StepDown, Trace

_NOTHING: np.ndarray = np.zeros(0)


class NonlinearSolver:
    """Builds its parts at the first solve, and again if the problem or the options change.

    Attributes:
        late_jacobian: The assembly that the last solve still owes the script, if any.
    """

    _scheduled: Scheduled

    def __init__(self, thresholds: tuning.Tuning | None = None) -> None:
        self._tuning = thresholds or tuning.DEFAULT
        self._identity: list[Any] | None = None
        self._memory: Memory | None = None
        self._reported = ""
        self._saved: list[tuple[np.ndarray, np.ndarray]] = []
        self._incoming = _NOTHING
        self.late_jacobian = LateJacobian()

    def solve(
        self,
        callbacks: Callbacks,
        request: Request,
        options: Options,
        petsc_options: dict[str, Any],
    ) -> Result:
        """Solve in place. If this raises, u is as it came in; else it is where the solve ended.

        Args:
            callbacks: The problem.
            request: What the script asks.
            options: The plug-in's options.
            petsc_options: Those for the solver of a pinned operator.
        """
        began = perf_counter()
        self._incoming = read(callbacks.vector)
        self._saved = [(array := u.x.array, array.copy()) for u in callbacks.functions]
        identity = identity_of(callbacks, options)
        is_new = not same_objects(identity, self._identity)
        ranks = Collective(callbacks.comm) if is_new else self._scheduled.evaluator.layout.ranks
        try:
            with ranks.deferring_interrupts(), np.errstate(all="ignore"):
                if is_new:
                    self.destroy()
                    layout = _layout(ranks, callbacks, self._incoming, options)
                    self._scheduled = Scheduled(layout, callbacks, options, self._tuning)
                with self._scheduled.schedule:
                    problem, memory = self._prepare(callbacks, options, petsc_options)
                    self._identity = identity
                    result = self._solve(problem, request, memory, began)
                self._scheduled.schedule.book(result.seconds, result.newton_iterations)
            if ranks.rank == 0:
                self._reported = explanation.log(result, self._reported)
            return result
        except BaseException as error:
            self.restore(callbacks.vector)
            if self._memory is not None:
                self._memory.selector.abandon()
            if not isinstance(error, Exception):  # an interrupt may have left any part half made
                self._identity = None
            raise

    def solve_transposed(self, rhs: np.ndarray) -> np.ndarray:
        """λ with Jᵀλ = rhs at the end of the last solve, and zero in the Dirichlet rows.

        Raises:
            ConvergenceError: No linear solver finds it.
        """
        if self._memory is None:
            raise RuntimeError("The solver has been reset since its last solve. Solve again.")
        with (
            self._scheduled.evaluator.layout.ranks.deferring_interrupts(),
            np.errstate(all="ignore"),
            self._scheduled.schedule,
            self.late_jacobian.at_the_end() as jacobian,
            suppress(Breakdown),
        ):
            return self._memory.adjoint.solve(jacobian, self._memory.selector, rhs)
        raise ConvergenceError(
            "The adjoint solve failed. Check that b is finite, that the Jacobian is not singular "
            "at the answer, and that your linear solver can solve with a transpose."
        )

    def forget_incoming(self) -> None:
        """A call is about to solve. Until it does, there is nothing to `restore`."""
        self._saved = []
        self._incoming = _NOTHING

    def restore(self, vector: Any) -> None:
        """Put back u as it came into the last solve. This needs no communication."""
        if self._incoming.size:
            write(vector, self._incoming)
        for array, saved in self._saved:
            array[:] = saved

    def destroy(self) -> None:
        """Free PETSc objects. Collective."""
        memory = self._memory
        self._identity = self._memory = None
        if memory is not None:
            memory.destroy()
        self.late_jacobian.destroy()

    def _prepare(
        self, callbacks: Callbacks, options: Options, petsc_options: dict[str, Any]
    ) -> tuple[Problem, Memory]:
        """Build all at the first solve. At a later one, load what has been compiled since."""
        problem = Problem(callbacks, self._scheduled.evaluator, self._tuning)
        if self._memory is None:
            if problem.layout.may_compile:
                build_ahead(problem.ranks, callbacks.forms)
            self._memory = Memory.new(problem, options, petsc_options)
        elif self._scheduled.renew():
            self._memory.renew(problem)
        return problem, self._memory

    def _solve(self, problem: Problem, request: Request, memory: Memory, began: float) -> Result:
        ranks, layout, tally = problem.ranks, problem.layout, problem.tally
        reductions, exchanges = ranks.reductions, layout.exchanges
        waited = problem.communication_seconds

        self.late_jacobian.cancel(problem.callbacks)
        end = attempt.solve(
            problem, request, memory, self._incoming, not self._scheduled.schedule.may_load
        )
        state, history = end.state, end.history
        self.late_jacobian.remember(problem, end.x, is_owed=not end.leaves_newtons_matrix)
        has_time_step = not end.reason.converged and _has_time_step(problem, self._incoming)
        step_down = self._step_down(memory.options)
        trace = Trace(end.route, end.stages, step_down, state.newton_fails, has_time_step)

        seconds = perf_counter() - began
        waited = problem.communication_seconds - waited
        rest = seconds - tally.residual_seconds - tally.operator_seconds - waited
        return Result._of(
            converged=end.reason.converged,
            reason=end.reason,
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

    def _step_down(self, options: Options) -> StepDown:
        if not self._scheduled.evaluator.note:
            return StepDown.NONE
        if not options.fused:
            return StepDown.SWITCHED_OFF
        if self._scheduled.schedule.is_waiting:
            return StepDown.NOT_COMPILED_YET
        return StepDown.NO_COMPILER if compiler.has_failed() else StepDown.UNSUPPORTED


def _has_time_step(problem: Problem, incoming: np.ndarray) -> bool:
    """Whether F reads a copy of the incoming u, as it does an old state."""
    layout = problem.layout
    reach = Reach(problem.callbacks.residual_code)
    blocks = [incoming[block] for block in layout.blocks] or [incoming]
    unknowns = [u.x.array for u in layout.functions]
    is_old_state = (
        array.size in [each.size for each in unknowns or blocks]
        and not any(np.shares_memory(array, each) for each in unknowns)
        and any(np.array_equal(array.ravel()[: block.size], block) for block in blocks)
        for array in reach.arrays
    )
    return not problem.ranks.any(not any(is_old_state))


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
