"""The twin of a SNES that the script calls itself."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.interfaces.bounds import copy_bounds
from dolfinx_aa.result import Result
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.settings import ENUM, INT, REAL, carry, carry_null_spaces
from dolfinx_aa.tools.twin import Equations, LeftToPetsc, Twin
from dolfinx_aa.tools.unknowns import Unknowns
from dolfinx_aa.tools.visitor import VisitingSNES

_SETTINGS = {
    "SNES{}Tolerances": (REAL, REAL, REAL, INT, INT),
    "SNES{}DivergenceTolerance": (REAL,),
    "SNES{}ForceIteration": (ENUM,),
    "SNES{}ErrorIfNotConverged": (ENUM,),
    "SNES{}MaxLinearSolveFailures": (INT,),
    "SNES{}MaxNonlinearStepFailures": (INT,),
    "SNES{}LagJacobian": (INT,),
    "SNES{}LagPreconditioner": (INT,),
    "SNES{}NormSchedule": (ENUM,),
    "SNESKSP{}UseEW": (ENUM,),
    "SNESKSP{}ParametersEW": (INT, *[REAL] * 6),
}
_LINE_SEARCH_SETTINGS = {
    "SNESLineSearch{}Damping": (REAL,),
    "SNESLineSearch{}Order": (INT,),
    "SNESLineSearch{}Tolerances": (REAL, REAL, REAL, REAL, REAL, INT),
}
_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


class SnesTwin(Twin):
    """A second SNES on the script's callbacks, which solves as one built under `patched` does.

    The script builds its SNES in the same way after a switch, so construction is in neither time.

    Attributes:
        context: The plug-in's.
    """

    def __init__(self, built: Stopwatch | None = None) -> None:
        super().__init__(built)
        self.context = VisitingSNES()
        self._snes: Any = None
        self._function: Any = None
        self._jacobian: Any = None

    def solve(
        self, newton: Any, unknowns: Unknowns, building: Stopwatch, clock: Stopwatch
    ) -> Result:
        self._require_ours(newton)
        if self._snes is None:
            self._snes = _like(newton, unknowns.vector)
        target = self._snes
        self._copy_callbacks(newton, target, unknowns)
        with self._following(newton.getKSP(), target.getKSP(), target):
            target.setType(newton.getType() or "newtonls")
            copy_settings(newton, target)
            with clock:
                self.context.run(target, unknowns.rhs, unknowns.vector)
        assert self.context.result is not None
        return self.context.result

    @property
    def plugin(self) -> Any:
        return self.context

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        if self._snes is not None:
            self.context.reset(self._snes)
            self._snes.destroy()
        self._snes = self._function = self._jacobian = self._kinds = None

    def _require_ours(self, snes: Any) -> None:
        """Ask about the script's SNES, since hooks cannot be given to the twin."""
        if snes.getType() == "python":
            raise LeftToPetsc("its SNES type is python")
        if why := self.context._why_not_copied(snes):
            raise LeftToPetsc(why)

    def _copy_callbacks(self, source: Any, target: Any, unknowns: Unknowns) -> None:
        target.setOptionsPrefix(source.getOptionsPrefix())
        vector, function = source.getFunction()
        if function is not self._function:
            target.setFunction(function[0], vector, *function[1:])
        *matrices, jacobian = jacobian_of(source)
        if jacobian is not self._jacobian:
            own = self._own_matrices(source, unknowns)
            if compat.stock_arguments(jacobian, "assemble_jacobian"):
                target.setJacobian(jacobian[0], *own, *jacobian[1:])
            else:
                target.setJacobian(_filling(jacobian, matrices), *own)
        self._function, self._jacobian = function, jacobian
        for pair in zip(matrices, target.getJacobian(), strict=False):
            carry_null_spaces(*pair)
        if test := source.getConvergenceTest():
            target.setConvergenceTest(*test)
        if guess := source.getInitialGuess():
            target.setInitialGuess(*guess)
        target.appctx = source.appctx
        attributes = source.getDict().items()  # petsc4py's own have two underscores
        target.getDict().update({k: v for k, v in attributes if not k.startswith("__")})

    def _own_matrices(self, source: Any, unknowns: Unknowns) -> tuple[Any, Any]:
        return snes_equations(source, unknowns).own_matrices()

    def equations(self, newton: Any, unknowns: Unknowns) -> Equations:
        return snes_equations(newton, unknowns)

    def callbacks(self, newton: Any) -> list[Any]:
        tests = newton.getConvergenceTest(), newton.getKSP().getConvergenceTest()
        data = [value for key, value in newton.getDict().items() if not key.startswith("__")]
        others = newton.getJacobian()[2], newton.getInitialGuess(), newton.appctx
        return [*newton.getFunction(), *others, *tests, *data]

    def monitors(self, newton: Any) -> list[list[Any]]:
        return [newton.getMonitor() or [], newton.getKSP().getMonitor() or []]

    def outcome(self, newton: Any, returned: Any) -> tuple[int, str | None]:
        code = newton.getConvergedReason()
        return newton.getIterationNumber(), _REASONS.get(code, "?") if code < 0 else None


def snes_equations(snes: Any, unknowns: Unknowns) -> Equations:
    """Those of ``snes.solve(unknowns.rhs, unknowns.vector)``."""
    x = unknowns.vector
    out, function = snes.getFunction()
    *matrices, jacobian = jacobian_of(snes)

    def residual() -> Any:
        function[0](snes, x, out, *function[1], **function[2])
        if unknowns.rhs is not None:
            out.axpy(-1.0, unknowns.rhs)
        return out

    def subtract(step: Any) -> None:
        if compat.has_bounds(snes, snes.getType()):
            raise ArithmeticError("a plain Newton step would leave the bounds")
        x.axpy(-1.0, step)

    return Equations(
        snes.getKSP(),
        (matrices[0], matrices[1]),
        residual,
        lambda *own: _filling(jacobian, matrices)(snes, x, *own),
        subtract,
    )


def jacobian_of(snes: Any) -> tuple[Any, Any, Any]:
    """The matrix, the one that preconditions it, and their callback."""
    first, second, callback = snes.getJacobian()
    return first, second or first, callback


def copy_settings(source: Any, target: Any) -> None:
    """The method, bounds, tolerances, limits and line search of one SNES, to another."""
    if source.getType() not in (None, "newtonls", target.getType()):
        target.setType(source.getType())
    copy_bounds(source, target)
    for setting, kinds in _SETTINGS.items():
        carry(source, target, setting, *kinds)
    searches = source.getLineSearch(), target.getLineSearch()
    if kind := searches[0].getType():
        searches[1].setType(kind)
        for setting, kinds in _LINE_SEARCH_SETTINGS.items():
            carry(*searches, setting, *kinds)


def _like(source: Any, x: Any) -> Any:
    """A new SNES on the same grid."""
    if not (source.getFunction()[0] and source.getJacobian()[0]):  # PETSc is to make them
        source.setSolution(x)
        source.setUp()
    target = PETSc.SNES().create(source.comm)
    if source.getDM().getType() != "shell":
        target.setDM(source.getDM())
    return target


def _filling(callback: tuple, matrices: list[Any]) -> Callable[..., None]:
    """A Jacobian callback that fills the matrices it is given, even if the script's fills its own.

    Args:
        callback: The script's.
        matrices: Those that the script has given to its SNES.
    """
    distinct = matrices[:1] if matrices[0] == matrices[1] else matrices

    def fill(snes: Any, x: Any, *given: Any) -> None:
        states = [matrix.stateGet() for matrix in distinct]
        callback[0](snes, x, *given, *callback[1], **callback[2])
        for matrix, state, own in zip(distinct, states, given, strict=False):
            if matrix != own and matrix.stateGet() != state:
                matrix.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    return fill
