"""The twin of a SNES-based `NonlinearProblem`."""

from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa import NonlinearProblem, compat
from dolfinx_aa.result import Result
from dolfinx_aa.tools import database
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.settings import ENUM, INT, POINTER, REAL, carry, carry_null_spaces, read
from dolfinx_aa.tools.twin import Equations, LeftToPetsc, Twin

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
}
_LINE_SEARCH_SETTINGS = {
    "SNESLineSearch{}Damping": (REAL,),
    "SNESLineSearch{}Order": (INT,),
    "SNESLineSearch{}Tolerances": (REAL, REAL, REAL, REAL, REAL, INT),
}
_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


class SnesTwin(Twin):
    """Takes Newton's problem, just built, and the arguments that built it."""

    def __init__(self, built: Stopwatch, newton: Any, F: Any, u: Any, keywords: dict) -> None:
        super().__init__(built)
        options = keywords.get("petsc_options")
        quiet = {"petsc_options": options and database.quiet(options), "reproducible": True}
        self._arguments, self._keywords = (F, u), keywords | quiet
        self._function, self._jacobian = newton.solver.getFunction()[1], _jacobian(newton)[2]
        self._problem: Any = None

    def solve(
        self, newton: Any, unknowns: list[Any], building: Stopwatch, clock: Stopwatch
    ) -> Result:
        source = newton.solver
        if why := _why_petsc(source):
            raise LeftToPetsc(why)
        if self._problem is None:
            with building:
                self._problem = NonlinearProblem(*self._arguments, **self._keywords)
            if stock := self.newton_construction:  # it found UFL's and DOLFINx's caches cold
                building.wall = max(building.seconds, stock.seconds) + building.compiling
        target = self._problem.solver
        target.setOptionsPrefix(source.getOptionsPrefix())
        self._copy_callbacks(newton, unknowns)
        with self._following(source.getKSP(), target.getKSP(), target):
            _copy_settings(source, target)
            with clock:
                self._problem.solve()
        result = self._problem.result
        if target.getType() != "python":
            raise LeftToPetsc(result.evaluator_note.removeprefix("left to PETSc: "))
        return result

    def _copy_callbacks(self, newton: Any, unknowns: list[Any]) -> None:
        source, target = newton.solver, self._problem.solver
        vector, function = source.getFunction()
        if function is not self._function:
            target.setFunction(function[0], vector, *function[1:])
        *matrices, jacobian = _jacobian(newton)
        if jacobian is not self._jacobian:
            own = self._problem.A, self._problem.P_mat or self._problem.A
            if matrices != [newton.A, newton.P_mat or newton.A]:
                own = self.equations(newton, unknowns).own_matrices()
            target.setJacobian(jacobian[0], *own, *jacobian[1:])
        self._function, self._jacobian = function, jacobian
        for pair in zip(matrices, target.getJacobian(), strict=False):
            carry_null_spaces(*pair)
        if test := source.getConvergenceTest():
            target.setConvergenceTest(*test)

    def equations(self, newton: Any, unknowns: list[Any]) -> Equations:
        snes, x = newton.solver, newton.x
        (b, function), (first, second, jacobian) = snes.getFunction(), _jacobian(newton)

        def call(callback: tuple, *outputs: Any) -> Any:
            fem.petsc.assign(newton.u, x)
            callback[0](snes, x, *outputs, *callback[1], **callback[2])
            return outputs[0]

        def subtract(step: Any) -> None:
            x.axpy(-1.0, step)
            fem.petsc.assign(x, newton.u)
            for u in unknowns:
                u.x.scatter_forward()

        return Equations(
            snes.getKSP(),
            (first, second),
            lambda: call(function, b),
            lambda *matrices: call(jacobian, *matrices),
            subtract,
        )

    def callbacks(self, newton: Any) -> list[Any]:
        snes = newton.solver
        vector, function = snes.getFunction()
        named = {"assemble_residual": function, "assemble_jacobian": _jacobian(newton)[2]}
        own = [each for name, each in named.items() if not compat.stock_arguments(each, name)]
        tests = snes.getConvergenceTest(), snes.getKSP().getConvergenceTest()
        return [*own, *tests, vector, newton.x]

    def monitors(self, newton: Any) -> list[list[Any]]:
        return [newton.solver.getMonitor() or [], newton.solver.getKSP().getMonitor() or []]

    def outcome(self, newton: Any, returned: Any) -> tuple[int, str | None]:
        code = newton.solver.getConvergedReason()
        return newton.solver.getIterationNumber(), _REASONS.get(code, "?") if code < 0 else None


def _jacobian(newton: Any) -> tuple[Any, Any, Any]:
    first, second, callback = newton.solver.getJacobian()
    return first, second or first, callback


def _why_petsc(snes: Any) -> str | None:
    """The hand-overs that rest on objects, which the twin cannot be given. It finds the others."""
    kind, search = snes.getType(), snes.getLineSearch()
    checks = (
        read(search, f"SNESLineSearch{{}}{n}Check", POINTER, POINTER) for n in ("Pre", "Post")
    )
    causes = {
        "the problem has bounds": compat.has_bounds(snes, kind),
        f"its SNES type is {kind}": kind not in (None, "newtonls", "vinewtonrsls", "vinewtonssls"),
        "it has a nonlinear preconditioner": snes.hasNPC(),
        "it has an update hook": snes.getUpdate(),
        "it has an objective": snes.getObjective() and search.getType() not in ("basic", "none"),
        "its Jacobian is not assembled from a form": snes.getUseMF() or snes.getUseFD(),
        "its line search has a pre-check or a post-check": any(c and c[0] for c in checks),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _copy_settings(source: Any, target: Any) -> None:
    for setting, kinds in _SETTINGS.items():
        carry(source, target, setting, *kinds)
    searches = source.getLineSearch(), target.getLineSearch()
    if kind := searches[0].getType():
        searches[1].setType(kind)
        for setting, kinds in _LINE_SEARCH_SETTINGS.items():
            carry(*searches, setting, *kinds)
