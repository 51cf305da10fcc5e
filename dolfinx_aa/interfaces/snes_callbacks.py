"""The callbacks of a PETSc SNES, as the solve takes them."""

import math
import weakref
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat, libpetsc
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.discovery import function_held_by
from dolfinx_aa.interfaces.line_search import PetscLineSearch, sure_steps
from dolfinx_aa.interfaces.snes_reasons import CODES, Code
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.problem.callbacks import Callbacks, StockForms, read, write
from dolfinx_aa.result import Reason, Result

DERIVED_JACOBIAN = "dolfinx_aa.derived_jacobian"
"""The attribute of a SNES that holds the form which DOLFINx has derived from its residual."""
_ALIVE = "dolfinx_aa.alive"
_tolerances = lru_cache(maxsize=16)(Tolerances)  # most solves have those of the last


class _Token:
    pass


class SnesCallbacks(Callbacks):
    """One SNES solve.

    Args:
        snes: The user's SNES.
        rhs: b in F(x) = b, or None.
        x: The solution vector.
        unknown: The function or functions behind x, if the user has named them.
        shows_vectors: Whether PETSc's options ask for a monitor of vectors.
    """

    is_snes = True

    def __init__(self, snes: Any, rhs: Any, x: Any, unknown: Any, shows_vectors: bool) -> None:
        self.snes, self._rhs = snes, rhs
        self.comm, self.vector = snes.comm.tompi4py(), x
        self.prefix = snes.getOptionsPrefix() or ""
        self._ranks = Collective(self.comm)
        self._output, self._function = snes.getFunction()
        self.matrix, self._preconditioner, self._jacobian = snes.getJacobian()
        if self._preconditioner and self._preconditioner != self.matrix:
            self.preconditioner = self._preconditioner
        self.take_ksp(snes.getKSP())
        self._unknown = unknown
        self._progress: tuple[int, float] | None = None
        self._verdict = 0
        self._newtons_norm = math.inf
        self._user_test = snes.getConvergenceTest()
        self._last_step: np.ndarray | None = None
        self._codes: dict[Reason, int] = {}
        self._has_monitor = self._ranks.any(snes.getMonitor())  # perhaps on one rank only
        self._is_watched = self._has_monitor or shows_vectors

        residual = compat.stock_arguments(self._function, "assemble_residual")
        jacobian = compat.stock_arguments(self._jacobian, "assemble_jacobian")
        stock = residual or jacobian or {}
        self._unknowns = _listed(stock.get("u", unknown))
        self.functions = self._unknowns or function_held_by(self._function, x.getSize())
        self.bcs = list(stock["bcs"] or ()) if stock else None
        self.forms = None
        if residual and rhs is None:
            blocks = jacobian["jacobian"] if jacobian else None
            rows = [_listed(row) for row in _listed(blocks)] or None
            self.forms = StockForms(_listed(residual["residual"]), rows, self.bcs or [])
        # The stock callback also assembles the form for the preconditioner, if there is one.
        is_alone = jacobian is not None and jacobian.get("preconditioner") is None
        self.can_fill = is_alone and self.forms is not None
        if jacobian and self.forms is not None:
            self.is_derived = jacobian["jacobian"] is snes.getAttr(DERIVED_JACOBIAN)
        self._has_own_code = not (residual and jacobian)

    @property
    def residual_code(self) -> list[Any]:
        return self.forms.residual if self.forms else [self._function]

    @property
    def jacobian_code(self) -> list[Any]:
        return [self._jacobian] if self.forms else [self._function, self._jacobian]

    def reconnection(self) -> Callable[[], Callbacks | None]:
        """The SNES owns its context, so only its address may be kept. A token shows it alive."""
        if (token := self.snes.getAttr(_ALIVE)) is None:
            self.snes.setAttr(_ALIVE, token := _Token())
        return partial(_reconnect, weakref.ref(token), self.snes.handle, self._unknown)

    def show_progress(self, iteration: int, norm: float) -> None:
        self._progress = iteration, norm

    def take_verdict(self) -> Reason | None:
        if not self._has_own_code:
            return None
        code, self._verdict = self._verdict, 0
        return self._reason_for(code)

    def report_newtons_norm(self, norm: float) -> None:
        self._newtons_norm = norm

    def request(self, line_search: PetscLineSearch) -> Request:
        """The SNES's settings, as the solve takes them."""
        snes, self._line_search = self.snes, line_search
        line_search.passed_with = 0
        rtol, atol, stol, max_it = snes.getTolerances()
        (is_forced,) = libpetsc.get("SNESGetForceIteration", snes, libpetsc.Flag)
        (divergence,) = libpetsc.get("SNESGetDivergenceTolerance", snes, libpetsc.Real)
        search = libpetsc.line_search(snes)
        kind = libpetsc.line_search_type(snes, search)
        takes_full_steps = kind in ("basic", "none")
        below, longest = (math.inf, math.inf) if takes_full_steps else sure_steps(search, kind)
        tolerances = _tolerances(
            min_it=1 if is_forced else 0,
            residual_atol=atol,
            residual_rtol=rtol,
            step_stol=stol,
            divergence=divergence if divergence > 0 else math.inf,
        )
        return Request(
            max_it=max_it,
            tolerances=tolerances,
            linear_failures=snes.getMaxKSPFailures() if snes.getMaxKSPFailures() > 0 else math.inf,
            damping=libpetsc.get("SNESLineSearchGetDamping", search, libpetsc.Real)[0],
            test=self._test if self._user_test else None,
            monitor=self._monitor,
            line_search=None if takes_full_steps else partial(line_search.apply, snes),
            full_step_below=below,
            longest_step=longest,
            is_watched=self._is_watched,
            raises=snes.getErrorIfNotConverged(),
            is_predictable=takes_full_steps or kind == "bt",
        )

    def report(self, result: Result) -> int:
        """Leave the SNES's counters as a script expects them; return PETSc's number for the end."""
        snes, reason, count = self.snes, result.reason, result.newton_iterations
        snes.setIterationNumber(count)
        snes.setFunctionNorm(result.residual_norms[-1])
        linear_iterations = max(result.linear_iterations, count)
        libpetsc.add_to_counters(snes, result.residual_evaluations, linear_iterations)
        if count and not self.ksp.getIterationNumber():  # it has not been needed
            self.ksp.setIterationNumber(linear_iterations // count)
        if result.converged and self._line_search.passed_with:
            return self._line_search.passed_with
        if reason is Reason.CONVERGED_RESIDUAL and self._newtons_norm < snes.atol:
            return Code.CONVERGED_FNORM_ABS
        return self._codes.get(reason, CODES[reason])

    def _call_residual(self, x: np.ndarray) -> np.ndarray:
        write(self.vector, x)
        if self._function is None:  # set from C
            self.snes.computeFunction(self.vector, self._output)
            return read(self._output)
        self._assemble(self._function, self._output)
        return read(self._output) if self._rhs is None else read(self._output) - read(self._rhs)

    def jacobian(self, x: np.ndarray, fill: Callable[[Any], bool]) -> None:
        if not (self.can_fill and fill(self.matrix)):
            write(self.vector, x)
            if self._jacobian is None:  # set from C
                self.snes.computeJacobian(self.vector, self.matrix, self._preconditioner)
            else:
                self._assemble(self._jacobian, self.matrix, self._preconditioner)
        self.hand_matrices_to_ksp()
        self.ksp.getPC().setReusePreconditioner(False)  # as a SNES does at every Jacobian

    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        write(self.vector, x)
        if residual is not None:
            write(self._output, residual)
        if self._last_step is not None:
            write(self.snes.getSolutionUpdate(), -self._last_step)
        self._write_unknowns(x)

    def _write_unknowns(self, x: np.ndarray) -> None:
        start = 0
        for u in self._unknowns:
            values, is_serial = u.x.array, self._ranks.size == 1
            owned = values.size if is_serial else u.x.index_map.size_local * u.x.block_size
            values[:owned] = x[start : start + owned]
            if not is_serial:
                u.x.scatter_forward()
            start += owned

    def report_history(self, norms: list[float], step: np.ndarray | None) -> None:
        self._last_step = step
        for iteration, norm in enumerate(norms):
            self.snes.logConvergenceHistory(norm)
            self.snes.monitor(iteration, norm)

    def _assemble(self, callback: tuple, *outputs: Any) -> None:
        """Call one with the SNES as Newton would show it, and note a reason that it sets."""
        snes = self.snes
        if self._progress is None:  # the solve is over
            self._call(callback, self.vector, *outputs)
            return
        snes.setIterationNumber(self._progress[0])
        snes.setFunctionNorm(self._progress[1])
        before = snes.getConvergedReason()
        self._call(callback, self.vector, *outputs)
        if (code := snes.getConvergedReason()) != before:
            self._verdict = code
            snes.setConvergedReason(0)

    def _call(self, callback: tuple, *leading: Any) -> Any:
        function, arguments, keywords = callback
        return self._ranks.call(lambda: function(self.snes, *leading, *arguments, **keywords))

    def _show(self, status: Status) -> None:
        """Put an iterate where a monitor or a test may look for it."""
        snes = self.snes
        write(self.vector, status.x)
        write(self._output, status.residual)
        if status.step is not None:
            write(snes.getSolutionUpdate(), -status.step)
        if self.forms is not None and (self._has_monitor or self._user_test):
            self._write_unknowns(status.x)
        snes.setIterationNumber(status.norms.iteration)
        snes.setFunctionNorm(status.norms.residual)

    def _monitor(self, status: Status) -> Reason | None:
        snes, (iteration, norm, *_) = self.snes, status.norms
        self._last_step = status.step
        if self._is_watched:
            self._show(status)
        snes.logConvergenceHistory(norm)
        if not self._has_monitor:
            return snes.monitor(iteration, norm)
        self._ranks.call(self._call_monitors, iteration, norm)
        return self._reason_for(snes.getConvergedReason())

    def _call_monitors(self, iteration: int, norm: float) -> None:
        try:
            self.snes.monitor(iteration, norm)
        except BaseException:  # PETSc has left x locked, and it must be put back
            libpetsc.call("VecLockReadPop", self.vector)
            raise

    def _test(self, status: Status) -> Reason | None:
        norms = status.norms
        self._show(status)
        verdict = self._call(
            self._user_test, norms.iteration, (norms.solution, norms.step, norms.residual)
        )
        return self._reason_for(Code.CONVERGED_ITS if verdict is True else int(verdict or 0))

    def _reason_for(self, code: int) -> Reason | None:
        """A verdict of the user's, the same on all ranks. A failure on any rank comes first."""
        codes = [code] if self._ranks.size == 1 else self.comm.allgather(code)
        if not (code := min(codes) if min(codes) < 0 else max(codes)):
            return None
        reason = Reason.CONVERGED_USER_TEST if code > 0 else Reason.USER_TEST_FAILED
        self._codes[reason] = code
        return reason


def update_ghosts(x: Any) -> None:
    """Those of a vector, nested or not, if it has any. Collective."""
    if x.comm.size == 1:
        return
    for part in x.getNestSubVecs() if x.getType() == "nest" else [x]:
        with part.localForm() as local:
            is_ghosted = bool(local)
        if is_ghosted:
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)


def _reconnect(token: Callable[[], Any], handle: int, unknown: Any) -> SnesCallbacks | None:
    if token() is None:
        return None
    snes = libpetsc.snes_at(handle)
    x = snes.getSolution()
    return SnesCallbacks(snes, None, x, unknown, False) if x else None


def _listed(item: Any) -> list[Any]:
    return [] if item is None else list(item) if isinstance(item, list | tuple) else [item]
