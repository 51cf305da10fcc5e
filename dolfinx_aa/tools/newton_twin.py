"""The twin of a `NewtonSolver`."""

from typing import Any

from dolfinx_aa import AndersonImplicitizedSolver
from dolfinx_aa.result import Result
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.database import scratch_database
from dolfinx_aa.tools.settings import carry_null_spaces, null_spaces
from dolfinx_aa.tools.twin import Equations, Twin
from dolfinx_aa.tools.unknowns import Unknowns

SETTERS = "setF", "setJ", "setP", "set_form", "set_update", "set_convergence_check"
_SETTINGS = (
    "atol",
    "rtol",
    "max_it",
    "convergence_criterion",
    "relaxation_parameter",
    "error_on_nonconvergence",
)


class NewtonTwin(Twin):
    """Takes the arguments of `NewtonSolver`.

    Args:
        calls: The arguments of the last call of each setter, kept up to date by Newton's solver.
    """

    def __init__(self, built: Stopwatch, comm: Any, problem: Any, calls: dict[str, tuple]) -> None:
        super().__init__(built)
        self._comm, self._problem, self._calls = comm, problem, calls
        self._applied = dict(calls)  # the constructor's own
        self._solver: Any = None

    def solve(
        self, newton: Any, unknowns: Unknowns, building: Stopwatch, clock: Stopwatch
    ) -> Result:
        equations = self.equations(newton, unknowns)
        if self._solver is None:
            # As any NewtonSolver does, it overwrites the database's choice of linear solver.
            with scratch_database({}), building:
                self._solver = AndersonImplicitizedSolver(self._comm, self._problem)
        solver = self._solver
        solver.report = False
        for name in _SETTINGS:
            setattr(solver, name, getattr(newton, name))
        self._apply_setters(equations)
        if null_spaces(equations.matrices[0]):
            with building:
                matrix = solver.A
            carry_null_spaces(equations.matrices[0], matrix)
        ksp = solver.krylov_solver
        with self._following(equations.ksp, ksp, ksp), clock:
            solver.solve(*unknowns.functions)
        return solver.result

    def _apply_setters(self, equations: Equations) -> None:
        new = {k: call for k, call in self._calls.items() if call is not self._applied.get(k)}
        if new.keys() & {"setJ", "setP"}:  # Newton must not overwrite a Jacobian that is kept
            matrices = equations.own_matrices()
            for name, matrix in zip(("setJ", "setP"), matrices, strict=True):
                if name in self._calls:
                    getattr(self._solver, name)(self._calls[name][0], matrix)
        for name in new.keys() - {"setJ", "setP"}:
            getattr(self._solver, name)(*new[name])
        self._applied |= new

    def equations(self, newton: Any, unknowns: Unknowns) -> Equations:
        calls, (u,) = self._calls, unknowns.functions
        x, (assemble, b), matrix = u.x.petsc_vec, calls["setF"], calls["setJ"][1]

        def residual() -> Any:
            if calls["set_form"][0] is not None:
                calls["set_form"][0](x)
            assemble(x, b)
            return b

        def jacobian(first: Any, second: Any) -> None:
            calls["setJ"][0](x, first)
            if "setP" in calls:
                calls["setP"][0](x, second)

        def subtract(step: Any) -> None:
            if "set_update" in calls:
                calls["set_update"][0](newton, step, x)
            else:
                x.axpy(-1.0, step)
            u.x.scatter_forward()

        matrices = matrix, calls["setP"][1] if "setP" in calls else matrix
        return Equations(newton.krylov_solver, matrices, residual, jacobian, subtract)

    def callbacks(self, newton: Any) -> list[Any]:
        return [*self._calls.values(), newton.krylov_solver.getConvergenceTest()]

    def monitors(self, newton: Any) -> list[list[Any]]:
        return [newton.krylov_solver.getMonitor() or []]

    def outcome(self, newton: Any, returned: Any) -> tuple[int, str | None]:
        if isinstance(returned, Exception):  # it keeps its count to itself
            return newton.max_it * ("maximum number of iterations" in str(returned)), None
        count, converged = returned
        return count, None if converged else f"no convergence in {count} iterations"
