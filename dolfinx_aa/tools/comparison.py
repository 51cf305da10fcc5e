"""Newton's classes, made to run the plug-in beside each solve and keep their own answer."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from dolfinx_aa import compat
from dolfinx_aa.interfaces.newton_solver import AndersonImplicitizedSolver
from dolfinx_aa.interfaces.nonlinear_problem import NonlinearProblem
from dolfinx_aa.tools.sites import Site, calling_site

_SETTINGS = ("atol", "rtol", "max_it", "convergence_criterion", "relaxation_parameter")
_PRINTING = ("monitor", "view", "converged_reason")


def _copy_linear_solver(source: Any, target: Any) -> None:
    """A preconditioner that was set up through calls cannot be copied; the target's stays."""
    pc, kind = source.getPC(), source.getPC().getType()
    if kind in (None, "fieldsplit", "python", "shell", "mg", "composite"):
        return
    target.setType(source.getType() or "gmres")
    target.setTolerances(*source.getTolerances())
    target.getPC().setType(kind)
    if kind in ("lu", "cholesky") and pc.getFactorSolverType():
        target.getPC().setFactorSolverType(pc.getFactorSolverType())


def _copy_null_space(source: Any, target: Callable[[], Any]) -> None:
    if source.getNullSpace().handle:
        target().setNullSpace(source.getNullSpace())


def comparing_newton_solver(stock: Any, sites: dict[str, Site]) -> type:
    """A `NewtonSolver` that records each solve in ``sites``."""

    class NewtonSolver(stock):
        def __init__(self, comm: Any, problem: Any) -> None:
            self._twin = None  # the stock constructor calls the setters
            site, began = (
                calling_site(sites, "NewtonSolver", "AndersonImplicitizedSolver"),
                perf_counter(),
            )
            super().__init__(comm, problem)
            built = perf_counter()
            self._site, self._twin = site, AndersonImplicitizedSolver(comm, problem)
            self._twin.report = False
            site.newton_seconds += built - began
            site.plugin_seconds += perf_counter() - built

        def solve(self, u: Any) -> tuple[int, bool]:
            twin: Any = self._twin

            def plugin() -> bool:
                for name in _SETTINGS:
                    setattr(twin, name, getattr(self, name))
                _copy_linear_solver(self.krylov_solver, twin.krylov_solver)
                _copy_null_space(self.A, lambda: twin.A)
                return twin.solve(u)[1]

            return self._site.compare([u], plugin, lambda: stock.solve(self, u))

    def forward(name: str) -> None:
        def method(self: Any, callback: Any, *target: Any) -> None:
            getattr(stock, name)(self, callback, *target)
            if self._twin is not None:  # with objects of its own, which Newton will not overwrite
                getattr(self._twin, name)(callback, *(item.duplicate() for item in target))

        setattr(NewtonSolver, name, method)

    for name in ("setF", "setJ", "setP", "set_form", "set_update", "set_convergence_check"):
        forward(name)
    return NewtonSolver


def comparing_nonlinear_problem(stock: Any, sites: dict[str, Site]) -> type:
    """A SNES-based `NonlinearProblem` that records each solve in ``sites``."""

    class ComparingProblem(stock):
        def __init__(self, F: Any, u: Any, **keywords: Any) -> None:
            self._site = calling_site(sites, "NonlinearProblem", "NonlinearProblem")
            super().__init__(F, u, **keywords)
            options = (keywords.get("petsc_options") or {}).items()
            quiet = {k: v for k, v in options if not any(word in k for word in _PRINTING)}
            # Construction is the same on both sides, so it is timed on neither.
            self._twin = NonlinearProblem(F, u, **{**keywords, "petsc_options": quiet})
            self._twin.solver.cancelMonitor()

        def solve(self) -> Any:
            unknowns = list(self.u) if isinstance(self.u, list | tuple) else [self.u]
            return self._site.compare(unknowns, self._solve_twin, lambda: stock.solve(self))

        def _solve_twin(self) -> bool:
            source, twin = self.solver, self._twin
            if (source.getType() or "").startswith("vi"):
                raise NotImplementedError("a bounded problem is left to PETSc")
            twin.solver.setTolerances(*source.getTolerances())
            _copy_linear_solver(source.getKSP(), twin.solver.getKSP())
            _copy_null_space(self.A, lambda: twin.A)
            function, jacobian = source.getFunction()[1], source.getJacobian()[2]
            if not compat.stock_arguments(function, "assemble_residual"):
                twin.solver.setFunction(function[0], twin.b, *function[1:])
            if not compat.stock_arguments(jacobian, "assemble_jacobian"):
                twin.solver.setJacobian(jacobian[0], twin.A, twin.P_mat, *jacobian[1:])
            if test := source.getConvergenceTest():
                twin.solver.setConvergenceTest(*test)
            twin.solve()
            return twin.solver.getConvergedReason() > 0

    return ComparingProblem
