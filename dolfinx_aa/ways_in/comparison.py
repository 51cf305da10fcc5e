"""Newton's classes, made to run the plug-in beside each solve and keep their own answer."""

import linecache
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.system.layout import Layout
from dolfinx_aa.ways_in.newton_solver import AndersonImplicitizedSolver
from dolfinx_aa.ways_in.nonlinear_problem import NonlinearProblem

_SETTINGS = ("atol", "rtol", "max_it", "convergence_criterion", "relaxation_parameter")
_PRINTING = ("monitor", "view", "converged_reason")


@dataclass
class Site:
    """The solves of all solvers that one line of the script built."""

    place: str
    line: str
    old_name: str
    new_name: str
    solves: int = 0
    newton_seconds: float = 0.0
    plugin_seconds: float = 0.0
    first_seconds: tuple[float, float] = (0.0, 0.0)
    differences: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def compare(
        self, unknowns: list[Any], plugin: Callable[[], bool], newton: Callable[[], Any]
    ) -> Any:
        """Run both from the same state; Newton's result is kept and returned."""
        ranks = Collective(unknowns[0].function_space.mesh.comm)
        incoming = [u.x.array.copy() for u in unknowns]
        began = perf_counter()
        try:
            failure = None if plugin() else "it did not converge"
        except Exception as error:  # a trial must never end the script
            failure = f"{type(error).__name__}: {error}"
        plugin_seconds = perf_counter() - began
        answers = [u.x.array.copy() for u in unknowns]
        for u, values in zip(unknowns, incoming, strict=True):
            u.x.array[:] = values
        self.solves += 1
        began = perf_counter()
        try:
            outcome = newton()
        finally:
            newton_seconds = perf_counter() - began
            self.newton_seconds += newton_seconds
            self.plugin_seconds += plugin_seconds
            if self.solves == 1:
                self.first_seconds = newton_seconds, plugin_seconds
        if failure:
            self.failures.append(failure)
        else:
            self._measure(ranks, unknowns, answers)
        return outcome

    def _measure(self, ranks: Collective, unknowns: list[Any], answers: list[np.ndarray]) -> None:
        size = sum(u.x.index_map.size_local * u.x.block_size for u in unknowns)
        layout = Layout(ranks, unknowns, size, answers[0].dtype)
        ours, newton = layout.owned(answers), layout.owned([u.x.array for u in unknowns])
        for label, each in enumerate(layout.fields):
            own = layout.labels == label
            gap, scale = (
                ranks.max(np.abs(v[own]).max(initial=0.0)) for v in (ours - newton, newton)
            )
            self.differences[each.name] = max(
                self.differences.get(each.name, 0.0), gap / (scale or 1.0)
            )

    def report(self) -> str:
        """Times, differences and the line to change."""
        lines = [
            f"{self.place}: {self.solves} solves",
            f"  Newton      {self.newton_seconds:9.3f} s",
            f"  dolfinx_aa  {self.plugin_seconds:9.3f} s",
            f"  speed-up    {self.newton_seconds / self.plugin_seconds:9.2f} x",
        ]
        if self.solves > 1:
            newton, plugin = self.first_seconds
            later = (self.newton_seconds - newton) / (self.plugin_seconds - plugin)
            lines[-1] += f" ({later:.2f} x after the first solve, which may compile kernels)"
        for name, difference in self.differences.items():
            lines.append(f"  largest difference in {name}: {difference:.1e} of its largest value")
        if self.failures:
            lines.append(f"  dolfinx_aa failed in {len(self.failures)} solves: {self.failures[0]}")
        start = self.line.find(self.old_name)
        head = self.line[:start].rstrip("abcdefghijklmnopqrstuvwxyz_.")
        changed = f"{head}dolfinx_aa.{self.new_name}{self.line[start + len(self.old_name) :]}"
        lines += ["  To switch, import dolfinx_aa and change this line:", f"  - {self.line}"]
        lines.append(f"  + {changed}" if start >= 0 else f"    to use dolfinx_aa.{self.new_name}")
        return "\n".join(lines)


def _site(sites: dict[str, Site], old_name: str, new_name: str) -> Site:
    frame = sys._getframe(2)
    file, number = frame.f_code.co_filename, frame.f_lineno
    place, line = f"{file}:{number}", linecache.getline(file, number).strip()
    return sites.setdefault(place, Site(place, line, old_name, new_name))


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
            site, began = _site(sites, "NewtonSolver", "AndersonImplicitizedSolver"), perf_counter()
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
            self._site = _site(sites, "NonlinearProblem", "NonlinearProblem")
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
