"""The callbacks of a PETSc SNES, as the solve takes them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.discovery import function_held_by
from dolfinx_aa.interfaces.inner_snes import Callbacks, run_inner_snes
from dolfinx_aa.interfaces.snes_reasons import CODES, Code, reason_of
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.nonlinear.stopping import MARGIN
from dolfinx_aa.problem.host import Host, StockForms, read, write
from dolfinx_aa.result import Reason


class SnesHost(Host):
    """One SNES solve.

    Args:
        snes: The user's SNES.
        newton: The inner SNES.
        rhs: b in F(x) = b, or None.
        x: The solution vector.
        unknown: The function or functions behind x, if the user has named them.
    """

    def __init__(self, snes: Any, newton: Any, rhs: Any, x: Any, unknown: Any) -> None:
        self._snes, self._newton, self._rhs = snes, newton, rhs
        self.comm, self.ksp, self.vector = snes.comm.tompi4py(), snes.getKSP(), x
        self.prefix = snes.getOptionsPrefix() or ""
        self._ranks = Collective(self.comm)
        self._output, self._function = snes.getFunction()
        self._matrix, self._preconditioner, self._jacobian = snes.getJacobian()
        self._user_test = snes.getConvergenceTest()
        self._code: tuple[Reason, int] | None = None
        self.bounds = compat.variable_bounds(snes)
        # An update hook changes the problem once per Newton iteration.
        self.requires_newton = snes.getUpdate() is not None or self.bounds is not None

        residual = compat.stock_arguments(self._function, "assemble_residual")
        jacobian = compat.stock_arguments(self._jacobian, "assemble_jacobian")
        stock = residual or jacobian or {}
        self._unknowns = _listed(stock.get("u", unknown))
        self.functions = self._unknowns or function_held_by(self._function, x.getSize())
        self.bcs = list(stock["bcs"] or ()) if stock else None
        self.forms = None
        if residual and rhs is None:
            blocks = jacobian["jacobian"] if jacobian else None
            diagonal = blocks and [
                row[i] if isinstance(row, list | tuple) else row
                for i, row in enumerate(_listed(blocks))
            ]
            self.forms = StockForms(_listed(residual["residual"]), diagonal, self.bcs or [])

    def request(self) -> Request:
        """The SNES's settings, as the solve takes them."""
        rtol, atol, stol, max_it = self._snes.getTolerances()
        return Request(
            max_it=max_it,
            residual_atol=atol,
            residual_rtol=rtol,
            step_stol=stol,
            test=self._test if self._user_test else None,
            monitor=self._monitor,
            must_iterate=PETSc.Options(self.prefix or None).getBool("snes_force_iteration", False),
        )

    def code(self, reason: Reason, residual_norm: float) -> int:
        """PETSc's number for how the solve ended."""
        if self._code and self._code[0] is reason:
            return self._code[1]
        if reason is Reason.CONVERGED_RESIDUAL and residual_norm < self._snes.getTolerances()[1]:
            return Code.CONVERGED_FNORM_ABS
        return CODES[reason]

    def _call_residual(self, x: np.ndarray) -> np.ndarray:
        write(self.vector, x)
        if self._function is None:  # set from C
            self._snes.computeFunction(self.vector, self._output)
            return read(self._output)
        self._call(self._function, self.vector, self._output)
        return read(self._output) if self._rhs is None else read(self._output) - read(self._rhs)

    def linearise(self, x: np.ndarray) -> Any:
        self._bring_user_state_to(x)
        self._assemble_jacobian(x)
        self.ksp.setOperators(self._matrix, self._preconditioner)
        return self._matrix

    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        self._bring_user_state_to(x)
        write(self.vector, x)
        if residual is not None:
            write(self._output, residual)
        start = 0
        for u in self._unknowns:
            owned = u.x.index_map.size_local * u.x.block_size
            u.x.array[:owned] = x[start : start + owned]
            u.x.scatter_forward()
            start += owned

    def needs_own_solver(self) -> bool:
        return bool(self._matrix.handle and self._matrix.getNullSpace().handle)

    def newton(
        self, x: np.ndarray, limit: int, on_step: Callable[[np.ndarray, float, int], None]
    ) -> Reason:
        shown, update = self._snes.getIterationNumber(), self._snes.getUpdate()

        def monitor(iteration: int, values: np.ndarray, residual: np.ndarray, norm: float) -> None:
            on_step(values, norm, self.ksp.getIterationNumber())
            self._show(shown + iteration, values, residual, norm)

        callbacks = Callbacks(
            self.residual,
            self._assemble_jacobian,
            monitor,
            self._user_test and partial(self._call, self._user_test),
            update and partial(self._call, update),
        )
        code, stalled = run_inner_snes(self._newton, self._snes, self.vector, x, limit, callbacks)
        self._code = Reason.STAGNATED if stalled else reason_of(code), code
        return self._code[0]

    def _call(self, callback: tuple, *leading: Any) -> Any:
        function, arguments, keywords = callback
        return self._ranks.call(lambda: function(self._snes, *leading, *arguments, **keywords))

    def _assemble_jacobian(self, x: np.ndarray) -> None:
        write(self.vector, x)
        if self._jacobian is None:
            self._snes.computeJacobian(self.vector, self._matrix, self._preconditioner)
        else:
            self._call(self._jacobian, self.vector, self._matrix, self._preconditioner)

    def _monitor(self, status: Status) -> None:
        self._show(status.iteration, status.x, status.residual, status.residual_norm)

    def _show(self, iteration: int, x: np.ndarray, residual: np.ndarray, norm: float) -> None:
        snes = self._snes
        write(self.vector, x)
        write(self._output, residual)
        snes.setIterationNumber(iteration)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        if snes.getMonitor():
            self._ranks.call(snes.monitor, iteration, norm)
        else:
            snes.monitor(iteration, norm)

    def _test(self, status: Status) -> Reason | None:
        step = status.error / MARGIN if status.iteration else 0.0
        norms = status.solution_norm, step, status.residual_norm
        verdict = self._call(self._user_test, status.linearisations, norms)
        code = Code.CONVERGED_ITS if verdict is True else int(verdict or 0)
        code = int(-self._ranks.max(-code))
        if code == 0:
            return None
        self._code = Reason.CONVERGED_USER_TEST if code > 0 else Reason.USER_TEST_FAILED, code
        return self._code[0]


def _listed(item: Any) -> list[Any]:
    return [] if item is None else list(item) if isinstance(item, list | tuple) else [item]
