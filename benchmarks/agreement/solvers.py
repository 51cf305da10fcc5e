"""One script's solver, built from DOLFINx's classes or from the plug-in's, by each way in."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from time import process_time
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

import dolfinx_aa

from ..methods.deprecation import no_deprecation_notices
from .problem import Problem

_HAS_SNES = hasattr(dolfinx.fem.petsc, "NewtonSolverNonlinearProblem")
WAYS = ("NewtonSolver", "NonlinearProblem", "SNES") if _HAS_SNES else ("NewtonSolver",)
INEXACT = "Picard J", "scaled J", "Picard P", "one cycle", "Cholesky"


@dataclass(frozen=True)
class Settings:
    """What a script chooses.

    Attributes:
        criterion: "residual" or "increment"; for a SNES also "either", or "own test", which is
            the residual test as a callback.
        linear: "lu", "mumps", or the preconditioner of GMRES.
        divergence: The rise in the residual at which a SNES gives up.
        inexact: One of `INEXACT`, if the script's iteration is not really Newton's.
    """

    way: str
    criterion: str
    rtol: float
    atol: float
    max_it: int
    line_search: str
    linear: str
    linear_rtol: float
    divergence: float = 1e4
    inexact: str = ""

    @property
    def is_direct(self) -> bool:
        """Whether linear solves are exact."""
        return self.linear in ("lu", "mumps")

    def matrices(self, problem: Problem) -> tuple[Any, Any]:
        """The forms that the script gives as J and as P, or None."""
        if self.inexact == "scaled J":
            return problem.constant(1.1) * ufl.derivative(problem.F, problem.u), None
        picard = problem.picard() if self.inexact.startswith("Picard") else None
        return (None, picard) if self.inexact == "Picard P" else (picard, None)

    def __str__(self) -> str:
        linear = self.linear if self.is_direct else f"gmres {self.linear} {self.linear_rtol:.0e}"
        return (
            f"{self.way}, {self.criterion} {self.rtol:.0e}, atol {self.atol:.0e}, "
            f"max_it {self.max_it}, line search {self.line_search}, {linear}"
            f"{self.inexact and ', '}{self.inexact}"
        )

    def petsc_options(self, ranks: int) -> dict[str, Any]:
        """The same, without a prefix."""
        options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
        if self.is_direct:
            is_petsc = self.linear == "lu" and ranks == 1
            options["pc_factor_mat_solver_type"] = "petsc" if is_petsc else "mumps"
        else:
            options = {"ksp_type": "gmres", "pc_type": self.linear, "ksp_rtol": self.linear_rtol}
            options["ksp_max_it"] = 1000
        if self.inexact == "one cycle":
            options = {"ksp_type": "preonly", "pc_type": "gamg"}
        if self.inexact == "Cholesky":
            options |= {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        if self.way == "NewtonSolver":
            return options
        return options | {
            "snes_rtol": 0.0 if self.criterion == "increment" else self.rtol,
            "snes_stol": self.rtol if self.criterion in ("increment", "either") else 0.0,
            "snes_atol": self.atol,
            "snes_max_it": self.max_it,
            "snes_divergence_tolerance": self.divergence,
            "snes_linesearch_type": self.line_search,
        }


@dataclass(frozen=True)
class Outcome:
    """One solve. A SNES's ``reason`` is PETSc's. ``residuals`` and ``note`` are for display."""

    u: np.ndarray
    converged: bool
    reason: int
    count: int
    seconds: float
    residuals: tuple[float, ...]
    note: str


Solve = Callable[[np.ndarray], Outcome]
# A solve that returns the count, the reason, the residual norms and the plug-in's record.
_Call = Callable[[], tuple[int, int, Any, Any]]


def newton_problem(problem: Problem, J: Any = None) -> Any:
    """DOLFINx's assembly of F and J, as `NewtonSolver` takes it."""
    name = "NewtonSolverNonlinearProblem" if _HAS_SNES else "NonlinearProblem"
    return getattr(fem.petsc, name)(problem.F, problem.u, problem.bcs, J)


@contextmanager
def solver(problem: Problem, settings: Settings, plugin: bool) -> Iterator[Solve]:
    """A function that solves the problem's present step from a first guess."""
    options = settings.petsc_options(problem.comm.size)
    build = {"NewtonSolver": _newton_solver, "NonlinearProblem": _nonlinear_problem, "SNES": _snes}
    with ExitStack() as stack:
        with no_deprecation_notices():
            call = build[settings.way](problem, settings, options, plugin, stack)

        def solve(guess: np.ndarray) -> Outcome:
            problem.u.x.array[:] = guess
            began = process_time()
            try:
                count, reason, residuals, result = call()
                note = f"{' > '.join(result.operators)}, {result.reason.name}" if result else ""
                residuals = result.residual_norms if result else residuals
            except RuntimeError as error:
                if plugin:  # errors are off, so this is a fault
                    raise
                count, reason, residuals, note = 0, 0, (), repr(error)
            seconds = process_time() - began
            u = problem.u.x.array.copy()
            return Outcome(u, reason > 0, reason, count, seconds, tuple(residuals), note)

        yield solve


def _set_options(options: dict[str, Any], prefix: str, stack: ExitStack) -> None:
    """Until the solver goes, since nested solvers read theirs late."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
        stack.callback(database.delValue, name)


def _matrix(assembly: Any, stack: ExitStack) -> Any:
    matrix = fem.petsc.create_matrix(assembly.a)
    stack.callback(matrix.destroy)
    return matrix


def _newton_solver(
    problem: Problem, settings: Settings, options: dict[str, Any], plugin: bool, stack: ExitStack
) -> _Call:
    J, P = settings.matrices(problem)
    assembly, norms = newton_problem(problem, J), list[float]()
    kind: Any = dolfinx_aa.AndersonImplicitizedSolver if plugin else NewtonSolver
    newton = kind(problem.comm, assembly)
    newton.convergence_criterion = "residual" if settings.criterion == "residual" else "incremental"
    newton.rtol, newton.atol, newton.max_it = settings.rtol, settings.atol, settings.max_it
    newton.error_on_nonconvergence = newton.report = False
    _set_options(options, newton.krylov_solver.getOptionsPrefix(), stack)
    newton.krylov_solver.setFromOptions()
    if P is not None:
        preconditioner = newton_problem(problem, P)
        newton.setP(preconditioner.J, _matrix(preconditioner, stack))
    if not plugin:

        def residual(x: Any, b: Any) -> None:
            assembly.F(x, b)
            norms.append(b.norm())

        newton.setF(residual, newton.b)

    def call() -> tuple[int, int, Any, Any]:
        norms.clear()
        count, converged = newton.solve(problem.u)
        return count, int(converged), norms, newton.result if plugin else None

    return call


def _nonlinear_problem(
    problem: Problem, settings: Settings, options: dict[str, Any], plugin: bool, stack: ExitStack
) -> _Call:
    kind: Any = dolfinx_aa.NonlinearProblem if plugin else fem.petsc.NonlinearProblem
    J, P = settings.matrices(problem)
    given = {"petsc_options_prefix": "drawn_", "petsc_options": options}
    nonlinear = kind(problem.F, problem.u, bcs=problem.bcs, J=J, P=P, **given)
    for name in options:  # the stock class leaves them behind, for the next problem to inherit
        stack.callback(PETSc.Options("drawn_").delValue, name)
    record = (lambda: nonlinear.result) if plugin else None
    return _snes_call(nonlinear.solver, settings, nonlinear.solve, record)


def _snes(
    problem: Problem, settings: Settings, options: dict[str, Any], plugin: bool, stack: ExitStack
) -> _Call:
    (J, P), u = settings.matrices(problem), problem.u
    assemblies = [newton_problem(problem, form) for form in ([J] if P is None else [J, P])]
    snes, matrices = PETSc.SNES().create(problem.comm), [_matrix(a, stack) for a in assemblies]
    x, b = u.x.petsc_vec.duplicate(), u.x.petsc_vec.duplicate()
    for item in (snes, x, b):
        stack.callback(item.destroy)

    def take(x: Any) -> Any:
        x.copy(u.x.petsc_vec)
        u.x.scatter_forward()
        return u.x.petsc_vec

    def solve() -> None:
        u.x.petsc_vec.copy(x)
        snes.solve(None, x)
        take(x)

    def jacobian(snes: Any, x: Any, *outputs: Any) -> None:
        for assembly, matrix in zip(assemblies, outputs, strict=False):
            assembly.J(take(x), matrix)

    snes.setFunction(lambda snes, x, b: assemblies[0].F(take(x), b), b)
    snes.setJacobian(jacobian, *matrices)
    if plugin:
        options = options | {"snes_type": "python", "snes_python_type": "dolfinx_aa.AndersonSNES"}
    snes.setOptionsPrefix(prefix := "plugin_" if plugin else "stock_")
    _set_options(options, prefix, stack)
    snes.setFromOptions()
    record = (lambda: snes.getPythonContext().result) if plugin else None
    return _snes_call(snes, settings, solve, record)


def _snes_call(snes: Any, settings: Settings, solve: Callable, record: Callable | None) -> _Call:
    norms: list[float] = []
    if record is None:
        snes.setMonitor(lambda snes, iteration, norm: norms.append(norm))
    if settings.criterion == "own test":
        first = 0.0

        def test(snes: Any, iteration: int, sizes: tuple[float, float, float]) -> int:
            nonlocal first
            first = first if iteration else sizes[2]
            passes = sizes[2] < max(settings.atol, settings.rtol * first)
            return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS if passes else 0

        snes.setConvergenceTest(test)

    def call() -> tuple[int, int, Any, Any]:
        norms.clear()
        solve()
        return snes.getIterationNumber(), snes.getConvergedReason(), norms, record and record()

    return call
