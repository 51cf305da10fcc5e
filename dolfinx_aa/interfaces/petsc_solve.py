"""A solve whose iteration is PETSc's, and whose assembly and direct solves are ours."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa import libpetsc, tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces import bounds, petsc_adjoint
from dolfinx_aa.interfaces.fused_callbacks import FusedCallbacks
from dolfinx_aa.interfaces.hand_over import petsc_result, why_no_jacobian
from dolfinx_aa.interfaces.snes_callbacks import SnesCallbacks, update_ghosts
from dolfinx_aa.interfaces.stand_in import StandIn, looks_at_pc, may_stand_in
from dolfinx_aa.nonlinear.scheduled import Scheduled, identity_of
from dolfinx_aa.options import Options
from dolfinx_aa.problem.callbacks import read, write
from dolfinx_aa.problem.late_jacobian import LateJacobian
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.preparation import build_ahead
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.residuals import same_objects
from dolfinx_aa.result import Result


class PetscSolve:
    """Keeps the kernels and the factor's plan from one solve to the next. All is collective.

    Attributes:
        result: The record of the last solve, whether or not that raised.
    """

    _scheduled: Scheduled

    def __init__(self) -> None:
        self.result: Result | None = None
        self._identity: list[Any] | None = None
        self._stand_in: StandIn | None = None
        self._booked_at = 0.0
        self._late_jacobian = LateJacobian()
        self._active_rows = np.zeros(0, int)  # those that a bound held at the last answer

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
            with ExitStack() as stack:
                stack.enter_context(problem.ranks.deferring_interrupts())
                stack.enter_context(self._scheduled.schedule)
                stack.enter_context(FusedCallbacks(problem, self._keep_schedule).installed(snes))
                if self._stand_in is not None:
                    find_part = partial(bounds.inactive_part, snes)
                    stack.enter_context(self._stand_in.installed(callbacks.ksp, find_part))
                solve()
                self._keep_schedule()
            self._finish(problem, callbacks)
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
                solves = self._stand_in.own_solves if self._stand_in else 0
                self.result = petsc_result(snes, why, problem, solves, perf_counter() - began)

    def solve_transposed(self, snes: Any, rhs: np.ndarray) -> np.ndarray:
        """λ with Jᵀλ = rhs at the last answer, and zero in the rows that data or bounds hold."""
        if why := why_no_jacobian(snes):
            raise NotImplementedError(f"solve_adjoint needs the SNES to assemble J, but {why}.")
        # The solves' own stand-in may hold a lagged factor, which must stay.
        stand_in = StandIn(self._scheduled.evaluator.layout) if self._stand_in else None
        with (
            self._scheduled.schedule,
            petsc_adjoint.lent(snes.getKSP().getPC()),
            self._late_jacobian.at_the_end() as jacobian,
        ):
            return petsc_adjoint.solve_transposed(jacobian, self._active_rows, rhs, stand_in)

    def _prepare(self, callbacks: SnesCallbacks, options: Options) -> Problem:
        self._late_jacobian.cancel(callbacks)
        identity, x = identity_of(callbacks, options), read(callbacks.vector)
        is_same = same_objects(identity, self._identity)
        if not (is_same and self._scheduled.evaluator.layout.global_size == callbacks.vector.size):
            self._identity = self._stand_in = None
            layout = Layout(Collective(callbacks.comm), callbacks.functions, x.size, x.dtype)
            self._scheduled = Scheduled(layout, callbacks, options, tuning.DEFAULT)
            if layout.may_compile:
                build_ahead(layout.ranks, callbacks.forms)
            self._identity = identity
        evaluator, ksp = self._scheduled.evaluator, callbacks.ksp
        is_allowed = options.fused and options.own_factor and may_stand_in(ksp, evaluator.layout)
        if is_allowed and not evaluator.layout.ranks.any(looks_at_pc(callbacks.snes)):
            self._stand_in = self._stand_in or StandIn(evaluator.layout)
        else:
            self._stand_in = None
        return Problem(callbacks, evaluator, tuning.DEFAULT)

    def _keep_schedule(self) -> None:
        """Take up compiled code between two of PETSc's steps, as one solve may be a whole run."""
        now = perf_counter()
        self._scheduled.schedule.book(now - self._booked_at, 1)
        self._booked_at = now
        self._scheduled.renew()

    def _finish(self, problem: Problem, callbacks: SnesCallbacks) -> None:
        snes, x = callbacks.snes, callbacks.vector
        if snes.getConvergedReason() > 0:
            self._active_rows = np.zeros(0, int)
            if bounds.are_in_force(snes):
                if snes.getType() != "vinewtonrsls":  # which projects every iterate
                    callbacks.store(bounds.clipped(snes), None)
                self._active_rows = bounds.active_rows(snes)
            self._late_jacobian.remember(problem, read(x), is_owed=False)
        update_ghosts(x)
        if callbacks.forms is not None:  # as the stock callback does
            update_ghosts(snes.getFunction()[0])
