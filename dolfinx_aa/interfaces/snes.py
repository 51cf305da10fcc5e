"""The solve as a PETSc SNES type."""

import textwrap
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from dolfinx_aa import compat, explanation, libpetsc
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.attributes import with_options
from dolfinx_aa.interfaces.bounds import forget_active_set
from dolfinx_aa.interfaces.configuration import Configuration
from dolfinx_aa.interfaces.hand_over import why_not_copied, why_petsc
from dolfinx_aa.interfaces.line_search import PetscLineSearch
from dolfinx_aa.interfaces.petsc_solve import PetscSolve
from dolfinx_aa.interfaces.snes_callbacks import SnesCallbacks, update_ghosts
from dolfinx_aa.nonlinear.solver import NonlinearSolver
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.result import ConvergenceError, Result
from dolfinx_aa.trace import StepDown

NEWTON_PREFIX = "newton_"
NOT_CONVERGED = 91  # PETSc's number for that error


class SnesConvergenceError(ConvergenceError, PETSc.Error):
    """A failure that scripts can catch as either."""

    def __init__(self, result: Result) -> None:
        PETSc.Error.__init__(self, NOT_CONVERGED)
        self.result = result

    def __str__(self) -> str:
        return str(self.result)


@with_options()
class AndersonSNES:
    """The context of ``-snes_type python -snes_python_type dolfinx_aa.AndersonSNES``.

    Tolerances, monitors, the convergence test, the line search and the KSP are those of the SNES.

    Args:
        **options: As for `AndersonImplicitizedSolver`.

    Attributes:
        result: The record of the last solve, or None.
    """

    def __init__(self, **options: Any) -> None:
        self._configuration, self._solver = Configuration(options), NonlinearSolver()
        self._line_search = PetscLineSearch()
        self._petsc_solve = PetscSolve()  # it outlasts `reset`, which a change of type calls
        self.result: Result | None = None
        self._unknown: Any = None
        self._petsc_type = "newtonls"
        self._newton_options: dict[str, Any] = {}
        self._has_warned = False
        # PETSc would wrap an exception, so `NonlinearProblem.solve` has it put here instead.
        self._caught: list[BaseException] | None = None
        self._lent_options: dict[str, Any] = {}
        self._late_options: dict[str, Any] = {}  # those of them that nothing has read yet

    def setUnknown(self, u: Any) -> None:
        """Name the Function, or the list of them, that the solution vector stands for.

        This is needed only if the residual callback does not hold one where it can be found.
        """
        self._unknown = u

    def create(self, snes: Any) -> None:
        """Called by PETSc."""
        if libpetsc.line_search_type(snes) is None:  # Newton's default
            libpetsc.call("SNESLineSearchSetType", libpetsc.line_search(snes), b"bt")

    def setFromOptions(self, snes: Any) -> None:
        """Called by PETSc."""
        prefix = snes.getOptionsPrefix() or ""
        self._configuration.read_petsc(prefix)
        self._newton_options = {
            prefix + key.removeprefix(prefix + NEWTON_PREFIX): value
            for key, value in PETSc.Options().getAll().items()
            if key.startswith(prefix + NEWTON_PREFIX + "snes_")
        }
        self._petsc_type = self._newton_options.pop(prefix + "snes_type", self._petsc_type)

    def solve(self, snes: Any, b: Any, x: Any) -> None:
        """Called by PETSc."""
        try:
            self._solver.forget_incoming()
            with petsc_options_set(self._late_options if self._caught is None else {}):
                self._solve(snes, b, x)
        except BaseException as error:
            self._solver.restore(x)
            if self._caught is not None:
                self._caught.append(error)
            elif not (isinstance(error, SnesConvergenceError) and snes.getErrorIfNotConverged()):
                raise  # else SNESSolve raises its own, and leaves its state in order
            if snes.getConvergedReason() >= 0:
                _set_reason(snes, PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_DOMAIN)

    def view(self, snes: Any, viewer: Any) -> None:
        """Called by PETSc."""
        options, result = self._configuration.options, self.result
        lines = [
            "Anderson-accelerated implicitization",
            f"implicit={options.operator}, max_sub_it={options.max_sub_it}, "
            + ", ".join(
                f"{n}={'adaptive' if (v := getattr(options, n)) is None else v}"
                for n in ("depth", "predictor")
            ),
            f"last resort: {self._petsc_type}, for settings that only PETSc has",
        ]
        if result is not None:
            lines += [f"last solve: {result}", *textwrap.wrap(result.explain(), 96)]
        if viewer.getType() == "ascii":
            for line in lines:
                viewer.printfASCII(f"  {line}\n")

    def reset(self, snes: Any) -> None:
        """Called by PETSc."""
        self._solver.destroy()
        self._line_search.destroy()

    destroy = reset

    def _attach(self, snes: Any) -> None:
        """Take the place of the SNES's present type, and keep all its other settings."""
        if snes.getType():
            self._petsc_type = snes.getType()
        libpetsc.switch_type(snes, "python")
        snes.setPythonContext(self)

    def _why_petsc(self, snes: Any) -> str | None:
        self._configuration.read_petsc(snes.getOptionsPrefix() or "")
        kind = self._petsc_type if snes.getType() == "python" else snes.getType()
        return why_petsc(snes, kind, self._configuration.names)

    def _why_not_copied(self, snes: Any) -> str | None:
        self._configuration.read_petsc(snes.getOptionsPrefix() or "")
        return why_not_copied(snes, snes.getType(), self._configuration.names)

    def _hand_over(
        self, snes: Any, why: str, solve: Callable[[], Any], b: Any = None, x: Any = None
    ) -> None:
        """Give the SNES a type of PETSc's, and call ``solve``, which solves F(x) = b with it."""
        kind = self._petsc_type if snes.getType() in (None, "python") else snes.getType()
        if not kind.startswith("vi") and compat.has_bounds(snes, kind):
            kind = "vinewtonrsls"
        if not self._has_warned:
            message = (
                f"dolfinx_aa leaves this iteration to PETSc, and speeds up only its assembly and "
                f"its direct solves: {why}."
            )
            if snes.comm.rank == 0:
                note = f"{explanation.HANDED_OVER}: {why}"
                explanation.report_step_down(StepDown.HANDED_OVER, note)
            Collective(snes.comm.tompi4py()).warn(message, once=True)
            self._has_warned = True
        self._solver.late_jacobian.pay()  # a lagged Jacobian may be that one
        if kind != snes.getType():
            libpetsc.switch_type(snes, kind)
            forget_active_set(snes)
        if not (x or snes.getSolution()):  # as PETSc would
            snes.setSolution(snes.getDM().createGlobalVec())
        callbacks = SnesCallbacks(snes, b, x or snes.getSolution(), self._unknown, False)
        try:
            with petsc_options_set(self._lent_options):
                self._petsc_solve.run(callbacks, self._configuration.options, why, solve)
        finally:
            self.result = self._petsc_solve.result

    def _solve(self, snes: Any, b: Any, x: Any) -> None:
        if self._newton_options:
            with petsc_options_set(self._newton_options, override=True):
                libpetsc.call("SNESLineSearchSetFromOptions", libpetsc.line_search(snes))
            self._newton_options = {}
        if self._caught is None and (why := self._why_petsc(snes)):  # else it has been asked
            try:
                return self._hand_over(snes, why, lambda: snes.solve(b, x), b, x)
            finally:
                if snes.getType() != "python":
                    self._attach(snes)
        configuration = self._configuration
        shows_vectors = any(name.startswith("snes_monitor_") for name in configuration.names)
        callbacks = SnesCallbacks(snes, b, x, self._unknown, shows_vectors)
        request = callbacks.request(self._line_search)
        if self.result is None:
            configuration.excuse_unused()
        self.result = None
        self.result = result = self._solver.solve(
            callbacks, request, configuration.options, configuration.operator_options
        )
        update_ghosts(x)  # Newton's callbacks do, and a script may count on it
        _set_reason(snes, callbacks.report(result))
        raises = snes.getErrorIfNotConverged() or callbacks.raises_for(result.reason)
        if raises and not result.converged:
            raise SnesConvergenceError(result)
        return None


def _set_reason(snes: Any, code: int) -> None:
    """PETSc refuses a negative reason while errors are on; SNESSolve raises just afterwards."""
    raises = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)
    snes.setConvergedReason(code)
    snes.setErrorIfNotConverged(raises)
