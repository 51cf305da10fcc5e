"""The solve as a PETSc SNES type."""

import warnings
from typing import Any

from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.interfaces.configuration import Configuration
from dolfinx_aa.interfaces.snes_host import SnesHost
from dolfinx_aa.nonlinear.engine import Engine, linearisations
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.result import Result

NEWTON_PREFIX = "newton_"
_OUTER_ONLY = (
    "snes_python",
    "snes_monitor",
    "snes_view",
    "snes_converged",
    "snes_error",
    "snes_test",
)


class AndersonSNES:
    """The context of ``-snes_type python -snes_python_type dolfinx_aa.AndersonSNES``.

    Tolerances, monitors, the convergence test and the KSP are those of the SNES. Its line search
    and its other ``snes_`` options describe the last resort.

    Args:
        **options: As for `AndersonImplicitizedSolver`.

    Attributes:
        result: The record of the last solve, or None.
    """

    def __init__(self, **options: Any) -> None:
        self._configuration, self._engine = Configuration(options), Engine()
        self.result: Result | None = None
        self._unknown: Any = None
        self._newton: Any = None
        self._error: BaseException | None = None
        self._defers_errors = False
        self._lent_options: dict[str, Any] = {}

    def setUnknown(self, u: Any) -> None:
        """Name the Function, or the list of them, that the solution vector stands for.

        This is needed only if the residual callback does not hold one where it can be found.
        """
        self._unknown = u

    def create(self, snes: Any) -> None:
        """Called by PETSc."""
        if self._newton is None:
            self._newton = PETSc.SNES().create(snes.comm)
            self._newton.setType("newtonls")
        compat.share_line_search(self._newton, snes)

    def setFromOptions(self, snes: Any) -> None:
        """Called by PETSc."""
        prefix = snes.getOptionsPrefix() or ""
        self._configuration.read_petsc(prefix)
        inherited = {
            prefix + NEWTON_PREFIX + name: value
            for key, value in PETSc.Options().getAll().items()
            if key.startswith(prefix + "snes_")
            and not (name := key[len(prefix) :]).startswith(_OUTER_ONLY)
            and (name, value) != ("snes_type", "python")
        }
        spare = PETSc.KSP().create(snes.comm)  # a new prefix must not reach the user's KSP
        self._newton.setKSP(spare)
        self._newton.setOptionsPrefix(prefix + NEWTON_PREFIX)
        with petsc_options_set(inherited):
            self._newton.setFromOptions()
        spare.destroy()
        compat.share_line_search(self._newton, snes)

    def solve(self, snes: Any, b: Any, x: Any) -> None:
        """Called by PETSc."""
        try:
            with petsc_options_set(self._lent_options):
                self._solve(snes, b, x)
        except BaseException as error:
            if not self._defers_errors:
                raise
            self._error = error  # PETSc would wrap it, and the user's `except` would miss it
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
            f"last resort: {self._newton.getType() if options.operator == 'auto' else 'none'}",
        ]
        if result is not None:
            lines += [f"last solve: {result}", *filter(None, [result.evaluator_note])]
        if viewer.getType() == "ascii":
            for line in lines:
                viewer.printfASCII(f"  {line}\n")

    def reset(self, snes: Any) -> None:
        """Called by PETSc."""
        self._engine.destroy()

    def destroy(self, snes: Any) -> None:
        """Called by PETSc."""
        self._engine.destroy()
        if self._newton is not None:
            self._newton.destroy()
            self._newton = None

    def _solve(self, snes: Any, b: Any, x: Any) -> None:
        host, configuration = SnesHost(snes, self._newton, b, x, self._unknown), self._configuration
        configuration.read_petsc(host.prefix)
        request = host.request()
        if host.requires_newton and configuration.options.operator != "auto":
            configuration.options = configuration.options.updated({"implicit": "auto"})
        if host.requires_newton and self.result is None and snes.comm.rank == 0:
            why = "the problem has bounds" if host.bounds else "the SNES has an update hook"
            warnings.warn(f"dolfinx_aa leaves this solve to PETSc: {why}.", stacklevel=2)
        self.result = result = self._engine.solve(
            host, request, configuration.options, configuration.operator_options
        )
        if not result.converged and snes.getErrorIfNotConverged():
            self._engine.restore(host)
        snes.setIterationNumber(linearisations(result, request.max_it))
        snes.setFunctionNorm(result.residual_norms[-1])
        _set_reason(snes, host.code(result.reason, result.residual_norms[-1]))


def _set_reason(snes: Any, code: int) -> None:
    """PETSc refuses a negative reason while errors are on; SNESSolve raises just afterwards."""
    raises = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)
    snes.setConvergedReason(code)
    snes.setErrorIfNotConverged(raises)
