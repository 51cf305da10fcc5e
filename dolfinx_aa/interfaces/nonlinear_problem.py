"""The replacement for ``dolfinx.fem.petsc.NonlinearProblem``."""

import inspect
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces import adjoint
from dolfinx_aa.interfaces.attributes import with_options
from dolfinx_aa.interfaces.snes import NOT_CONVERGED, AndersonSNES, SnesConvergenceError
from dolfinx_aa.interfaces.snes_callbacks import DERIVED_JACOBIAN
from dolfinx_aa.options import NAMES
from dolfinx_aa.petsc_options import has_been_read, petsc_options_set
from dolfinx_aa.problem.callbacks import write
from dolfinx_aa.problem.validation import compile_on, require_unknown
from dolfinx_aa.result import Result
from dolfinx_aa.trace import StepDown

StockProblem: Any = fem.petsc.NonlinearProblem
_STOCK_KEYWORDS = frozenset(inspect.signature(StockProblem.__init__).parameters)
_FORM_KEYWORDS = "entity_maps", "form_compiler_options", "jit_options"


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
        # Nested solvers read their options late, so any that are gone are lent for each solve.
        context._lent_options = {prefix + key: value for key, value in given.items()}
        self._is_checked = False
        own_options = {k: v for k, v in context._lent_options.items() if k[len(prefix) :] in NAMES}
        self._compiler = adjoint.Compiler(**{name: keywords.get(name) for name in _FORM_KEYWORDS})
        # The stock class may leave options in the database, and scripts rely on that. Not on ours.
        with petsc_options_set(own_options, override=True):
            with petsc_options_set(context._lent_options, override=True):
                context._configuration.read_petsc(prefix)
            super().__init__(F, u, **keywords)
            self._is_serial = self._snes.comm.size == 1
            if keywords.get("J") is None:
                self._snes.setAttr(DERIVED_JACOBIAN, self.J)
            self._check_forms(u)
            self._take_over()
        context._solver.late_jacobian.is_scripts_own = False

    @property
    def result(self) -> Result | None:
        """The record of the last solve, or None."""
        return self._context.result

    @property
    def A(self) -> Any:
        """The Jacobian matrix. After a solve it holds the Jacobian at the answer."""
        return self._hand_out(self._A)

    @property
    def P_mat(self) -> Any:
        """The preconditioner's matrix, if there is one. After a solve it is at the answer."""
        return None if self._P_mat is None else self._hand_out(self._P_mat)

    def solve(self) -> Any:
        """Solve into ``u`` and return it.

        Raises:
            ConvergenceError: The solve failed and ``snes_error_if_not_converged`` is set. It is a
                ``PETSc.Error`` too. After any exception ``u`` is as it came in.
        """
        snes, context = self._snes, self._context
        context._solver.forget_incoming()
        try:
            with petsc_options_set(context._late_options):
                if why := context._why_petsc(snes):
                    self._hand_over(why)
                    return self.u
                if snes.getType() != "python":
                    context._attach(snes)
                self._check_unknown()
                self._solve()
            return self.u
        except BaseException:
            context._caught = None
            context._solver.restore(self.x)
            raise

    def solve_adjoint(self, b: Any) -> Any:
        """Solve Jᵀλ = b at the last answer, with λ = 0 in the Dirichlet rows and on active bounds.

        Args:
            b: A linear form, a list of them for blocks, or a vector laid out like the residual.

        Returns:
            λ as a new Function, or a list of them for blocks.
        """
        adjoint.require_answer(self.result)
        is_blocked = isinstance(self.u, list | tuple)
        unknowns = list(self.u) if is_blocked else [self.u]
        rhs = adjoint.owned_values(b, unknowns, self._compiler)
        context = self._context
        with petsc_options_set(context._late_options):
            if self.result and self.result.trace.step_down is StepDown.HANDED_OVER:
                values = context._petsc_solve.solve_transposed(self._snes, rhs)
            else:
                values = context._solver.solve_transposed(rhs)
        functions = adjoint.as_functions(values, unknowns)
        return functions if is_blocked else functions[0]

    def _hand_out(self, matrix: Any) -> Any:
        """A subclass may have skipped the constructor, as dolfinx_mpc's does."""
        context = getattr(self, "_context", None)
        return matrix if context is None else context._solver.late_jacobian.hand_out(matrix)

    def _hand_over(self, why: str) -> None:
        try:
            self._context._hand_over(self._snes, why, super().solve, x=self.x)
        except PETSc.Error as error:
            if error.ierr == NOT_CONVERGED and self.result and not self.result.converged:
                raise SnesConvergenceError(self.result) from error
            raise

    def _take_over(self) -> None:
        snes, context = self._snes, self._context
        left = PETSc.Options().getAll()
        unread = {k: v for k, v in context._lent_options.items() if not has_been_read(k)}
        with petsc_options_set(context._lent_options):
            context.setFromOptions(snes)
            # A VI solver gets its bounds later, and would lose its options by a change of type.
            if not (snes.getType() or "").startswith("vi") and not context._why_petsc(snes):
                context._attach(snes)
        context._late_options = {k: v for k, v in unread.items() if k not in left}

    def _solve(self) -> None:
        if self._is_serial and isinstance(self.u, fem.Function):
            write(self.x, self.u.x.array)
        else:
            fem.petsc.assign(self.u, self.x)
        caught = self._context._caught = list[BaseException]()
        try:
            self._snes.solve(None, self.x)
        except PETSc.Error as error:
            if isinstance(error.__cause__, KeyboardInterrupt):  # before the context could catch it
                caught.append(error.__cause__)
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
