"""A solve whose iteration is PETSc's, and whose assembly and direct solves are ours."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa import explanation, libpetsc, tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces import bounds
from dolfinx_aa.interfaces.fused_callbacks import FusedCallbacks
from dolfinx_aa.interfaces.hand_over import petsc_result
from dolfinx_aa.interfaces.snes_callbacks import SnesCallbacks, update_ghosts
from dolfinx_aa.interfaces.stand_in import StandIn, may_stand_in
from dolfinx_aa.jit.schedule import Schedule
from dolfinx_aa.options import Options
from dolfinx_aa.policy.costs import stock_step_seconds
from dolfinx_aa.problem.assemblers import is_set_up
from dolfinx_aa.problem.callbacks import read, write
from dolfinx_aa.problem.late_jacobian import LateJacobian
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual, same_objects
from dolfinx_aa.result import Result


class PetscSolve:
    """Keeps the kernels and the factor's plan from one solve to the next. All is collective.

    Attributes:
        result: The record of the last solve, whether or not that raised.
        late_jacobian: Gives the Jacobian at the last answer.
        active_rows: This rank's unknowns that a bound held at that answer.
    """

    _evaluator: FormResidual | CallbackResidual

    def __init__(self) -> None:
        self.result: Result | None = None
        self.late_jacobian = LateJacobian()
        self.active_rows = np.zeros(0, int)
        self._identity: list[Any] | None = None
        self._options = Options()
        self._stand_in: StandIn | None = None
        self._booked_at = 0.0

    def run(
        self, callbacks: SnesCallbacks, options: Options, why: str, solve: Callable[[], Any]
    ) -> None:
        """Call ``solve``, which runs the SNES. If that raises, u is as it came in."""
        began = self._booked_at = perf_counter()
        snes, x = callbacks.snes, callbacks.vector
        incoming, locks = read(x), libpetsc.locks(x)
        saved = [(u.x.array, u.x.array.copy()) for u in callbacks.functions]
        self.result = problem = None
        try:
            problem = self._prepare(callbacks, options)
            with problem.ranks.deferring_interrupts(), self._schedule, ExitStack() as stack:
                fused = FusedCallbacks(problem, partial(self._keep_schedule, 1))
                stack.enter_context(fused.installed(snes))
                if self._stand_in is not None:
                    find_part = partial(bounds.inactive_part, snes)
                    stack.enter_context(self._stand_in.installed(callbacks.ksp, find_part))
                solve()
                self._keep_schedule(0)
            self._finish(problem, snes)
        except BaseException as error:
            libpetsc.unlock(x, locks)
            write(x, incoming)
            for array, values in saved:
                array[:] = values
            if not isinstance(error, Exception):  # an interrupt may have left any part half made
                self._identity = None
            raise
        finally:
            if problem is not None:
                factors = self._stand_in.own_set_ups if self._stand_in else 0
                self.result = petsc_result(snes, why, problem, factors, perf_counter() - began)

    def _prepare(self, callbacks: SnesCallbacks, options: Options) -> Problem:
        forms, thresholds = callbacks.forms, tuning.DEFAULT
        self.late_jacobian.cancel(callbacks)
        identity = [options, *callbacks.functions]
        if forms is not None:
            identity += [*forms.residual, *(form for row in forms.jacobian or () for form in row)]
        if not same_objects(identity, self._identity):
            ranks, x = Collective(callbacks.comm), read(callbacks.vector)
            layout = Layout(ranks, callbacks.functions, x.size, x.dtype)
            self._identity, self._stand_in, self._options = None, None, options
            self._schedule = Schedule(ranks, thresholds.compilation, options.reproducible)
            is_known = not ranks.any(not (forms and all(map(is_set_up, forms.residual))))
            step_seconds = stock_step_seconds(layout, callbacks)
            self._schedule.expect(step_seconds, thresholds.newton.usual_steps, is_known)
            layout.renew(self._why_not_compiled())
            with self._schedule:
                self._evaluator = FormResidual(layout, forms) if forms else CallbackResidual(layout)
            self._identity = identity
        layout = self._evaluator.layout
        is_allowed = options.fused and options.own_factor
        if is_allowed and may_stand_in(callbacks.ksp) and _may_pay(layout, callbacks.ksp.getPC()):
            self._stand_in = self._stand_in or StandIn(layout)
        else:
            self._stand_in = None
        return Problem(callbacks, self._evaluator, thresholds)

    def _keep_schedule(self, steps: int) -> None:
        """Take up compiled code between two of PETSc's steps, as one solve may be a whole run."""
        if not (self._options.fused and self._schedule.is_waiting):
            return
        self._schedule.book(perf_counter() - self._booked_at, steps)
        self._booked_at = perf_counter()
        if self._schedule.is_due():
            self._evaluator.layout.renew(self._why_not_compiled())
            self._evaluator.renew()

    def _why_not_compiled(self) -> str:
        if not self._options.fused:
            return "fused=False was given"
        return "" if self._schedule.may_load else f"it is {explanation.WAITING}"

    def _finish(self, problem: Problem, snes: Any) -> None:
        x = problem.callbacks.vector
        if problem.callbacks.forms is not None:  # as the stock callback does
            update_ghosts(x)
            update_ghosts(snes.getFunction()[0])
        if snes.getConvergedReason() > 0:
            has_bounds = snes.getType().startswith("vi")
            self.active_rows = bounds.active_rows(snes) if has_bounds else np.zeros(0, int)
            self.late_jacobian.remember(problem, read(x), is_owed=False)


def _may_pay(layout: Layout, pc: Any) -> bool:
    """Whether our factor is worth a plan. On a line, nothing is quicker than PETSc's own LU."""
    is_on_a_line = any(u.function_space.mesh.topology.dim == 1 for u in layout.functions)
    if is_on_a_line and layout.ranks.size == 1 and pc.getFactorSolverType() in (None, "petsc"):
        return False
    return layout.global_size >= tuning.DEFAULT.factor.fewest_unknowns
