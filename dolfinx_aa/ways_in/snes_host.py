"""The callbacks of a PETSc SNES, and the inner SNES that is its last resort."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.result import Reason
from dolfinx_aa.solve.request import Request, Status
from dolfinx_aa.solve.stopping import MARGIN
from dolfinx_aa.system.host import Host, RoundingWatch, StockForms, read, write
from dolfinx_aa.ways_in.discovery import function_held_by
from dolfinx_aa.ways_in.snes_reasons import CODES, Code, reason_of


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
        self._evaluated: np.ndarray | None = None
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

    def residual(self, x: np.ndarray) -> np.ndarray:
        write(self.vector, x)
        self._evaluated = x
        self.residual_calls += 1
        if self._function is None:  # set from C
            self._snes.computeFunction(self.vector, self._output)
            return read(self._output)
        self._call(self._function, self.vector, self._output)
        return read(self._output) if self._rhs is None else read(self._output) - read(self._rhs)

    def linearise(self, x: np.ndarray) -> Any:
        if self.forms is None and x is not self._evaluated:
            self.residual(x)  # J may rely on what F leaves behind, as it can under Newton
        write(self.vector, x)
        self._assemble_jacobian()
        self.ksp.setOperators(self._matrix, self._preconditioner)
        return self._matrix

    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        if self.forms is None and x is not self._evaluated:
            self.residual(x)  # the user's state must end at the answer, not at a probe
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
        inner, outer, errors = self._newton, self._snes, list[BaseException]()
        watch, shown = RoundingWatch(self._ranks), outer.getIterationNumber()

        def guarded(callback: Callable[..., Any], fallback: Any = None) -> Callable[..., Any]:
            """An exception that crossed PETSc would leave its vectors locked."""

            def call(*arguments: Any) -> Any:
                try:
                    return fallback if errors else callback(*arguments[1:])
                except BaseException as error:
                    errors.append(error)
                    return fallback
                finally:
                    if errors and isinstance(arguments[-1], PETSc.Vec):
                        arguments[-1].set(np.nan)

            return call

        def monitor(iteration: int, norm: float) -> None:
            if iteration == 0:
                return
            values = read(solution)
            on_step(values, norm, self.ksp.getIterationNumber())
            self._show(shown + iteration, values, read(output), norm)
            if watch.has_stalled(read(inner.getSolutionUpdate()), values) and not inner.reason:
                inner.setConvergedReason(Code.DIVERGED_MAX_IT)

        def jacobian(point: Any, *_: Any) -> None:
            write(self.vector, read(point))
            self._assemble_jacobian()

        solution, output = self.vector.duplicate(), self._output.duplicate()
        write(solution, x)
        if self.bounds is not None:
            if not inner.getType().startswith("vi"):
                inner.setType("vinewtonrsls")
            inner.setVariableBounds(*self.bounds)
        inner.setKSP(self.ksp)
        inner.setFunction(guarded(lambda at, out: write(out, self.residual(read(at)))), output)
        inner.setJacobian(guarded(jacobian), self._matrix, self._preconditioner)
        inner.setTolerances(*outer.getTolerances()[:3], limit)
        inner.setMonitor(guarded(monitor))
        if self._user_test:
            test = guarded(lambda *a: self._call(self._user_test, *a), Code.DIVERGED_DTOL)
            inner.setConvergenceTest(test)
        if outer.getUpdate() is not None:
            inner.setUpdate(guarded(lambda step: self._call(outer.getUpdate(), step)))
        try:
            inner.solve(None, solution)
            code = inner.getConvergedReason()
        except PETSc.Error:  # ksp_error_if_not_converged
            code = Code.DIVERGED_LINEAR_SOLVE
        finally:  # these closures hold the outer SNES, which holds the inner one
            inner.cancelMonitor()
            inner.setConvergenceTest("default")
            inner.setUpdate(None)
            inner.setFunction(_unset, output)
            inner.setJacobian(_unset, self._matrix, self._preconditioner)
            inner.reset()
            inner.setIterationNumber(0)
            solution.destroy()
            output.destroy()
        if errors:
            raise errors[0]
        stalled = code == Code.DIVERGED_MAX_IT and watch.stalled
        self._code = Reason.STAGNATED if stalled else reason_of(code), code
        return self._code[0]

    def _call(self, callback: tuple, *leading: Any) -> Any:
        function, arguments, keywords = callback
        return self._ranks.call(lambda: function(self._snes, *leading, *arguments, **keywords))

    def _assemble_jacobian(self) -> None:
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


def _unset(*_: Any) -> None:
    raise RuntimeError("The last-resort SNES runs only inside a solve.")
