"""The replacement for ``dolfinx.fem.petsc.NonlinearProblem``."""

import inspect
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.attributes import with_options
from dolfinx_aa.interfaces.snes import AndersonSNES
from dolfinx_aa.petsc_options import has_been_read, petsc_options_set
from dolfinx_aa.problem.callbacks import write
from dolfinx_aa.problem.validation import compile_on, require_unknown
from dolfinx_aa.result import Result

StockProblem: Any = fem.petsc.NonlinearProblem
_STOCK_KEYWORDS = frozenset(inspect.signature(StockProblem.__init__).parameters)


@with_options(StockProblem.__init__)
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
        self._configuration = context._configuration
        context.setUnknown(u)
        prefix = keywords.get("petsc_options_prefix", "")
        given = dict(keywords.get("petsc_options") or {})
        if given.get("snes_type") == "python":  # ourselves, by name
            keywords["petsc_options"] = given = {
                k: v for k, v in given.items() if k not in ("snes_type", "snes_python_type")
            }
        # Nested solvers read their options late, so these are lent again for each solve.
        context._lent_options = {prefix + key: value for key, value in given.items()}
        self._is_checked = False
        with petsc_options_set(context._lent_options, override=True):
            context._configuration.read_petsc(prefix)
            super().__init__(F, u, **keywords)
            self._is_serial = self._snes.comm.size == 1
            self._check_forms(u)
            context.setFromOptions(self._snes)
            # A VI solver gets its bounds later, and would lose its options by a change of type.
            if not (self._snes.getType() or "").startswith("vi") and not context._why_petsc(
                self._snes
            ):
                context._attach(self._snes)
            lent = context._lent_options.items()
            context._late_options = {k: v for k, v in lent if not has_been_read(k)}

    @property
    def result(self) -> Result | None:
        """The record of the last solve, or None."""
        return self._context.result

    def solve(self) -> Any:
        """Solve into ``u`` and return it.

        Raises:
            ConvergenceError: The solve failed and ``snes_error_if_not_converged`` is set. It is a
                ``PETSc.Error`` too. After any exception ``u`` is as it came in.
        """
        snes, context = self._snes, self._context
        with petsc_options_set(context._late_options):
            if why := context._why_petsc(snes):
                context._hand_over(snes, why, super().solve)
                return self.u
            if snes.getType() != "python":
                context._attach(snes)
            self._check_unknown()
            self._solve()
        return self.u

    def _solve(self) -> None:
        if self._is_serial and isinstance(self.u, fem.Function):
            write(self.x, self.u.x.array)
        else:
            fem.petsc.assign(self.u, self.x)
        caught = self._context._caught = list[BaseException]()
        try:
            self._snes.solve(None, self.x)
        except PETSc.Error:
            if not caught:
                raise
        finally:
            self._context._caught = None
        if caught:
            raise caught.pop()

    def _check_forms(self, u: Any) -> None:
        unknowns = list(u) if isinstance(u, list | tuple) else [u]
        options = self._context._configuration.options
        for name in ("implicit", "norm"):
            if not isinstance(form := getattr(options, name), str | None):
                compile_on(name, form, [w.function_space for w in unknowns])

    def _check_unknown(self) -> None:
        """Not at construction: a callback set afterwards may be what ties F to u."""
        if self._is_checked:
            return
        is_stock = compat.stock_arguments(self._snes.getFunction()[1], "assemble_residual")
        if is_stock and isinstance(self.F, fem.Form):
            ranks = Collective(self.u.function_space.mesh.comm)
            require_unknown(ranks, self.u, self.F, None, False)
        self._is_checked = True
