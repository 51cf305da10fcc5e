"""The twin of a SNES-based `NonlinearProblem`."""

from typing import Any

from dolfinx import fem

from dolfinx_aa import NonlinearProblem
from dolfinx_aa.result import Result
from dolfinx_aa.tools import database
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.snes_twin import (
    SnesTwin,
    copy_settings,
    jacobian_of,
    snes_equations,
)
from dolfinx_aa.tools.twin import Equations
from dolfinx_aa.tools.unknowns import Unknowns


class ProblemTwin(SnesTwin):
    """Takes Newton's problem, just built, and the arguments that built it.

    The ``newton`` of its methods is that problem's SNES.
    """

    def __init__(self, built: Stopwatch, problem: Any, F: Any, u: Any, keywords: dict) -> None:
        super().__init__(built)
        options = keywords.get("petsc_options")
        self._keywords = keywords | {"petsc_options": options and database.quiet(options)}
        self._F, self._u, self._x = F, u, problem.x
        self._function = problem.solver.getFunction()[1]
        *self._matrices, self._jacobian = jacobian_of(problem.solver)
        self._problem: Any = None

    def solve(
        self, newton: Any, unknowns: Unknowns, building: Stopwatch, clock: Stopwatch
    ) -> Result:
        self._require_ours(newton)
        if self._problem is None:
            with building:
                self._problem = NonlinearProblem(self._F, self._u, **self._keywords)
            if stock := self.newton_construction:  # it found UFL's and DOLFINx's caches cold
                building.extend_to(stock.seconds)
        target = self._problem.solver
        self._copy_callbacks(newton, target, unknowns)
        with self._following(newton.getKSP(), target.getKSP(), target):
            copy_settings(newton, target)
            with clock:
                self._problem.solve()
        return self._problem.result

    @property
    def plugin(self) -> Any:
        return self._problem

    def _own_matrices(self, source: Any, unknowns: Unknowns) -> tuple[Any, Any]:
        if list(jacobian_of(source)[:2]) == self._matrices:
            return self._problem.A, self._problem.P_mat or self._problem.A
        return self.equations(source, unknowns).own_matrices()

    def equations(self, newton: Any, unknowns: Unknowns) -> Equations:
        u, x = self._u, self._x
        on_vector = snes_equations(newton, unknowns._replace(vector=x))

        def residual() -> Any:
            fem.petsc.assign(u, x)
            return on_vector.residual()

        def subtract(step: Any) -> None:
            on_vector.subtract(step)
            fem.petsc.assign(x, u)
            for function in unknowns.functions:
                function.x.scatter_forward()

        return on_vector._replace(residual=residual, subtract=subtract)

    def callbacks(self, newton: Any) -> list[Any]:
        return [*super().callbacks(newton), self._x]
