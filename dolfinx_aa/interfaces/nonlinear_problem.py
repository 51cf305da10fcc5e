"""The replacement for ``dolfinx.fem.petsc.NonlinearProblem``."""

import inspect
import warnings
from time import perf_counter
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.snes import AndersonSNES
from dolfinx_aa.interfaces.snes_reasons import reason_of
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.problem.validation import compile_on, require_unknown
from dolfinx_aa.result import ConvergenceError, Result, Timings

StockProblem: Any = fem.petsc.NonlinearProblem
_STOCK_KEYWORDS = frozenset(inspect.signature(StockProblem.__init__).parameters)


class SnesConvergenceError(ConvergenceError, PETSc.Error):
    """A failure that scripts can catch as either."""

    def __init__(self, result: Result) -> None:
        PETSc.Error.__init__(self, 91)  # PETSC_ERR_NOT_CONVERGED
        self.result = result

    def __str__(self) -> str:
        return str(self.result)


class NonlinearProblem(StockProblem):
    """DOLFINx's `NonlinearProblem`, whose ``solver`` is a PETSc SNES of type `AndersonSNES`.

    It takes the same arguments, and the keywords of `AndersonImplicitizedSolver`.

    Attributes:
        result: The record of the last solve, or None.
    """

    def __init__(self, F: Any, u: Any, **keywords: Any) -> None:
        # Empty, for the stock destructor, which runs even if an argument is refused.
        self._snes, self._A, self._P_mat = PETSc.SNES(), PETSc.Mat(), None
        self._b = self._x = PETSc.Vec()
        if not compat.HAS_SNES_PROBLEM:
            raise ImportError(
                "dolfinx_aa.NonlinearProblem needs DOLFINx 0.10 or later: on 0.9, use "
                "AndersonImplicitizedSolver."
            )
        own = {key: keywords.pop(key) for key in set(keywords) - _STOCK_KEYWORDS}
        self._context = context = AndersonSNES(**own)
        context.setUnknown(u)
        context._defers_errors = True
        prefix = keywords.get("petsc_options_prefix", "")
        given = dict(keywords.get("petsc_options") or {})
        if given.get("snes_type") == "python":  # ourselves, by name
            keywords["petsc_options"] = given = {
                k: v for k, v in given.items() if k not in ("snes_type", "snes_python_type")
            }
        # Nested solvers read their options late, so these are lent again for each solve.
        context._lent_options = {prefix + key: value for key, value in given.items()}
        self._petsc_result: Result | None = None
        self._has_warned = False
        with petsc_options_set(context._lent_options, override=True):
            context._configuration.read_petsc(prefix)
            super().__init__(F, u, **keywords)
            self._check(u)
            if not self._why_petsc():
                self._attach()
                context.setFromOptions(self._snes)

    @property
    def result(self) -> Result | None:
        """The record of the last solve, or None."""
        return self._petsc_result or self._context.result

    def solve(self) -> Any:
        """Solve into ``u`` and return it.

        Raises:
            ConvergenceError: The solve failed and ``snes_error_if_not_converged`` is set. It is a
                ``PETSc.Error`` too. After any exception ``u`` is as it came in.
        """
        why = self._why_petsc()
        return self._solve_by_petsc(why) if why else self._solve()

    def _solve(self) -> Any:
        if self._snes.getType() != "python":  # the script has set another type: the last resort
            self._attach()
        context = self._context
        self._petsc_result = context._error = None
        fem.petsc.assign(self.u, self.x)
        raises = self._snes.getErrorIfNotConverged()
        previous = context.result
        try:
            self._snes.solve(None, self.x)
        except PETSc.Error:
            if context._error is None and (not raises or context.result is previous):
                raise
        if context._error is not None:
            try:
                raise context._error
            finally:
                context._error = None
        assert context.result is not None
        if raises and not context.result.converged:
            raise SnesConvergenceError(context.result)
        for part in self.x.getNestSubVecs() if self.x.getType() == "nest" else [self.x]:
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self.u

    def _attach(self) -> None:
        snes, context = self._snes, self._context
        last_resort = snes.getType() or "newtonls"
        line_search = snes.getLineSearch().getType() if last_resort == "newtonls" else None
        snes.setType("python")
        snes.setPythonContext(context)
        context._newton.setType(last_resort)
        if line_search:
            context._newton.getLineSearch().setType(line_search)
        compat.share_line_search(context._newton, snes)

    def _check(self, u: Any) -> None:
        unknowns = list(u) if isinstance(u, list | tuple) else [u]
        options = self._context._configuration.options
        for name in ("implicit", "norm"):
            if not isinstance(form := getattr(options, name), str | None):
                compile_on(name, form, [w.function_space for w in unknowns])
        if isinstance(self.F, fem.Form):
            require_unknown(Collective(u.function_space.mesh.comm), u, self.F, None, False)

    def _why_petsc(self) -> str | None:
        snes = self._snes
        kind = snes.getType() or ""
        if compat.variable_bounds(snes) and not kind.startswith("vi"):
            snes.setType(kind := "vinewtonrsls")
        if kind.startswith("vi"):
            return "the problem has bounds"
        if kind.startswith("ksp") or kind == "newtonal":
            return f"snes_type {kind} does not ask for a root of F"
        if snes.hasNPC() or snes.getUseMF():
            return "it has a nonlinear preconditioner or a matrix-free Jacobian"
        return None

    def _solve_by_petsc(self, why: str) -> Any:
        if not self._has_warned and self._snes.comm.rank == 0:
            warnings.warn(f"dolfinx_aa leaves this solve to PETSc: {why}.", stacklevel=3)
        self._has_warned, began = True, perf_counter()
        with petsc_options_set(self._context._lent_options):
            super().solve()
        snes, seconds = self._snes, perf_counter() - began
        reason, iterations = reason_of(snes.getConvergedReason()), snes.getIterationNumber()
        self._petsc_result = Result(
            converged=reason.converged,
            reason=reason,
            sub_iterations=iterations,
            residual_evaluations=snes.getFunctionEvaluations(),
            jacobian_assemblies=iterations,
            linear_iterations=snes.getLinearSolveIterations(),
            residual_norms=(snes.getFunctionNorm(),),
            seconds=seconds,
            operator=snes.getType(),
            operators=(snes.getType(),),
            evaluator="stock",
            evaluator_note=f"left to PETSc: {why}",
            predictor_order=0,
            reductions=0,
            ghost_exchanges=0,
            timings=Timings(0.0, seconds, 0.0, 0.0),
        )
        return self.u
