"""The expert: stock SNES with native kernels, an extrapolated guess and a reused Jacobian."""

import math
from collections import deque
from functools import partial
from typing import Any

import numpy as np
from dolfinx.fem.petsc import assign

from ..cases import Case
from . import Settings, Stepper, Tuning, Work, tunings
from .newton import NATIVE, give_up_after, stock_problem
from .petsc_accelerators import precondition

_STEPS_PER_NORM = 5


def expert(case: Case, settings: Settings) -> Stepper:
    """The settings' tuning. A step that fails is tried again by Newton, from the old state."""
    if (tuning := settings.tuning) is None:
        raise NotImplementedError("no race has chosen the expert's settings for this case and size")
    solvers = tunings.linear_solvers(case)
    if tuning.solver not in solvers:
        raise NotImplementedError(f"{tuning.solver} is not available here")
    problem = stock_problem(case, _options(case, tuning, solvers[tuning.solver]), NATIVE)
    snes, guess = problem.solver, _Extrapolation(tuning.order)
    _, (residual, arguments, keywords) = snes.getFunction()
    rtol, atol, _, _ = snes.getTolerances()
    give_up_after(snes, settings.time_limit)
    jacobians = _Jacobians(problem, tuning.reuse)
    solve: Stepper = jacobians.solve
    solve_again: Stepper = partial(jacobians.solve, fresh=True)
    if tuning.reuse in tunings.ACCELERATORS:
        solve = solve_again = precondition(case, problem, problem.J, solvers[tuning.solver])
    now, steps = 0.0, 0

    def step() -> Work:
        nonlocal now, steps
        incoming = case.values()
        guess.record(now, incoming)
        if guess.is_ready:
            # A relative tolerance refers to the old state's residual, or a good guess would only
            # tighten it. That norm changes slowly, so most steps save its evaluation.
            if steps % _STEPS_PER_NORM == 1:
                assign(case.u, problem.x)
                residual(snes, problem.x, problem.b, *arguments, **keywords)
                norm = problem.b.norm()
                snes.setTolerances(atol=max(atol, rtol * norm))
                if snes.getType() == "ksponly":
                    snes.getKSP().setTolerances(atol=max(atol, rtol * norm))
            case.assign(guess.at(case.time))
        work = solve()
        if not work.converged and (guess.is_ready or tuning.reuse != "Newton"):
            case.assign(incoming)
            work = solve_again()
        if work.converged:
            now, steps = case.time, steps + 1
        return work

    return step


def tolerances(case: Case) -> tuple[float, float, float]:
    """The case's or its script's, as SNES's rtol, atol and stol.

    A test on the increment needs one more iteration than one on the residual, so it gets both.
    """
    if case.script is None:
        return case.rtol, 0.0, case.rtol * (case.stop_on == "incremental")
    if (given := case.script.attributes) is not None:
        rtol, atol = given.get("rtol", 1e-9), given.get("atol", 1e-10)
        return rtol, atol, rtol * (given.get("convergence_criterion") == "incremental")
    given = case.script.options
    stol = given.get("snes_stol", 1e-8)
    return given.get("snes_rtol", 1e-8) or stol, given.get("snes_atol", 1e-50), stol


def line_search(case: Case) -> str:
    """That of the case's script."""
    if case.script is None or case.script.attributes is not None:
        return "none"
    return case.script.options.get("snes_linesearch_type", "bt")


def _options(case: Case, tuning: Tuning, solver: dict[str, Any]) -> dict[str, Any]:
    rtol, atol, stol = (value * 10.0**tuning.decades for value in tolerances(case))
    rtol, stol = min(rtol, 0.1), min(stol, 0.1)
    options = solver | {"snes_rtol": rtol, "snes_atol": atol, "snes_stol": stol}
    if kind := tunings.ACCELERATORS.get(tuning.reuse):
        return options | {"snes_type": kind, f"snes_{kind}_m": 20}
    if tuning.reuse in (tunings.ONE_SOLVE, tunings.ONE_SOLVE_KEPT):
        return options | {"snes_type": "ksponly", "ksp_rtol": rtol}
    if tuning.reuse == tunings.PRECONDITIONER_KEPT:
        options |= {"snes_lag_preconditioner": 20, "snes_lag_preconditioner_persists": True}
        if tunings.is_direct(solver):
            options |= {"ksp_type": "fgmres", "ksp_rtol": 1e-3, "ksp_max_it": 60}
    return options | {"snes_linesearch_type": "none" if tuning.full_steps else line_search(case)}


class _Jacobians:
    """Skips the assemblies that are not due. PETSc then keeps its factor or preconditioner."""

    def __init__(self, problem: Any, reuse: str) -> None:
        self._problem, self._is_due = problem, tunings.IS_DUE.get(reuse, lambda *_: True)
        *_, (self._assemble, arguments, keywords) = problem.solver.getJacobian()
        problem.solver.setJacobian(self._update, problem.A, problem.P_mat, arguments, keywords)
        self._age, self._norm, self._count, self._fresh = 0, math.inf, 0, False

    def solve(self, fresh: bool = False) -> Work:
        """One solve; with a new Jacobian in every iteration if ``fresh``."""
        self._norm, self._count, self._fresh = math.inf, 0, fresh
        self._problem.solve()
        snes = self._problem.solver
        reason = snes.getConvergedReason()
        counts = snes.getIterationNumber(), snes.getLinearSolveIterations(), self._count
        note = "" if reason > 0 else f"SNES reason {reason}"
        return Work(reason > 0, *counts, note, residuals=snes.getFunctionEvaluations())

    def _update(self, snes: Any, *arguments: Any, **keywords: Any) -> None:
        norm = snes.getFunctionNorm()
        rate, self._norm = norm / (self._norm or math.inf), norm
        if self._fresh or not self._age or self._is_due(snes.getIterationNumber(), self._age, rate):
            self._assemble(snes, *arguments, **keywords)
            self._age, self._count = 0, self._count + 1
        self._age += 1


class _Extrapolation:
    """The polynomial in time through the last ``order`` states."""

    def __init__(self, order: int) -> None:
        self._states: deque[tuple[float, np.ndarray]] = deque(maxlen=order)

    @property
    def is_ready(self) -> bool:
        """Whether it gives more than the last state."""
        return len(self._states) > 1

    def record(self, time: float, values: np.ndarray) -> None:
        """Add a state, unless it is there from a step that failed."""
        if not self._states or self._states[-1][0] != time:
            self._states.append((time, values))
        if len(self._states) == 3 and self._states[0][0] == 0:
            self._states.popleft()  # initial data need not lie on the solution's path

    def at(self, time: float) -> np.ndarray:
        """Its value."""
        times = [t for t, _ in self._states]
        weights = (math.prod((time - s) / (t - s) for s in times if s != t) for t in times)
        return np.dot(list(weights), [values for _, values in self._states])


METHODS = {"expert": expert}
