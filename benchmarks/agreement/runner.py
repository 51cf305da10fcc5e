"""Marches one problem with the plug-in, and with Newton beside it."""

import gc
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import numpy as np
from dolfinx import log

from . import judge
from .generator import Trial, generate
from .judge import VIOLATIONS, Judge, Verdict
from .prices import priced_as_large_3d
from .reference import Reference, Root
from .solvers import Outcome, Settings, Solve, solver

MAX_CUTS = 6  # halvings of one step, after which the script gives up


@dataclass(frozen=True)
class Step:
    """One attempt at a step, by both solvers from the state that the plug-in's run had reached."""

    t: float
    dt: float
    ours: Outcome
    stock: Outcome
    verdict: Verdict


@dataclass
class Record:
    """What one problem showed.

    Attributes:
        accuracy: The verdict on the error over the run, or None if the tolerance is loose.
        error: That error over the most that is allowed, in the worst field.
        step_ratio: If the step adapts, our attempts over Newton's, to reach the same time.
    """

    seed: int
    kind: str
    title: str
    settings: Settings
    steps: list[Step] = field(default_factory=list)
    accuracy: Verdict | None = None
    error: float = np.nan
    step_ratio: float = np.nan

    def violations(self) -> list[str]:
        """What went wrong, and where."""
        found = [
            f"{verdict.value} in steps {at}"
            for verdict in VIOLATIONS
            if (at := [i for i, step in enumerate(self.steps) if step.verdict is verdict])
        ]
        if self.accuracy is Verdict.INACCURATE:
            found.append(f"error over the run {self.error:.2g} times what is allowed")
        return found


def run(seed: int, comm: Any, plugin: bool = True) -> Record:
    """Draw a problem and judge it. Without ``plugin``, Newton is judged against itself."""
    trial = generate(seed, comm)
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))  # failed solves leave overflows behind
        stack.callback(log.set_log_level, log.get_log_level())
        log.set_log_level(log.LogLevel.ERROR)  # NewtonSolver warns of each failure
        if not trial.is_reproducible:
            stack.enter_context(patch.dict(os.environ, DOLFINX_AA_REPRODUCIBLE="0"))
        if plugin and trial.priced_as_large:
            stack.enter_context(priced_as_large_3d())
        return compare(trial, stack.enter_context(solver(trial.problem, trial.settings, plugin)))


def run_all(seeds: Iterable[int], comm: Any, plugin: bool = True) -> Iterator[Record]:
    """`run` for each seed."""
    for done, seed in enumerate(seeds, 1):
        try:
            record = run(seed, comm, plugin)
        except Exception as error:
            raise RuntimeError(f"The problem with seed {seed} raised an error.") from error
        yield record
        if done % 10 == 0:
            gc.collect()  # each mesh holds communicators, of which MPI has few


def compare(trial: Trial, ours: Solve) -> Record:
    """Judge any solver of the trial's problem."""
    problem, record = trial.problem, Record(trial.seed, trial.kind, str(trial), trial.settings)
    with (
        solver(problem, trial.settings, plugin=False) as newton,
        closing(Reference(problem)) as reference,
    ):
        script, referee = _Script(trial), Judge(problem, trial.settings, reference, newton)

        def both(t: float, dt: float, incoming: np.ndarray) -> Outcome:
            mine, stock = ours(incoming), newton(incoming)
            record.steps.append(Step(t, dt, mine, stock, referee.verdict(incoming, mine, stock)))
            return mine

        if trial.controller is None:
            script.march(both)
        else:
            end, attempts = script.march(lambda t, dt, incoming: newton(incoming))
            record.step_ratio = script.march(both, end)[1] / attempts
        exact = problem.is_linear and trial.settings.is_direct and not trial.settings.inexact
        if exact or trial.settings.rtol <= judge.TIGHT:
            _judge_accuracy(script, referee, record, exact)
    empty = np.empty(0)  # a study keeps all its records
    record.steps = [
        replace(step, ours=replace(step.ours, u=empty), stock=replace(step.stock, u=empty))
        for step in record.steps
    ]
    return record


class _Script:
    """The time loop of a user's script. Every run starts from the problem's initial state."""

    def __init__(self, trial: Trial) -> None:
        self._problem, self._controller = trial.problem, trial.controller
        self._saved = [function.x.array.copy() for function in trial.problem.state]
        self._dt, self.initial = float(trial.problem.dt.value), self._saved[0]

    def march(
        self, solve: Callable[[float, float, np.ndarray], Outcome], end: float = np.inf
    ) -> tuple[float, int]:
        """Take the problem's steps, or go to ``end``. Returns the time and the attempts made."""
        problem, u = self._problem, self._restart()
        t, dt, planned, accepted, attempts, cuts = 0.0, self._dt, self._dt, 0, 0, 0
        while attempts < 4 * problem.steps and (
            accepted < problem.steps if end == np.inf else t < end
        ):
            problem.begin_step(t, dt)
            outcome, attempts = solve(t, dt, u), attempts + 1
            if not outcome.converged and cuts < MAX_CUTS:
                dt, cuts = dt / 2, cuts + 1
                continue
            if not outcome.converged:
                break
            problem.accept(u := outcome.u)
            t, planned, accepted, cuts = t + dt, planned * problem.growth, accepted + 1, 0
            dt = dt * self._controller.factor(outcome.count) if self._controller else planned
        return t, attempts

    def replay(
        self, steps: list[Step], solve: Callable[[int, np.ndarray], np.ndarray | None]
    ) -> list[np.ndarray]:
        """Take these steps, until ``solve(index, incoming)`` gives no solution."""
        solutions = [self._restart()]
        for index, step in enumerate(steps):
            self._problem.begin_step(step.t, step.dt)
            if (u := solve(index, solutions[-1])) is None:
                break
            self._problem.accept(u)
            solutions.append(u)
        return solutions[1:]

    def _restart(self) -> np.ndarray:
        for function, saved in zip(self._problem.state, self._saved, strict=True):
            function.x.array[:] = saved
        return self.initial


def _judge_accuracy(script: _Script, referee: Judge, record: Record, exact: bool) -> None:
    """Newton and the reference take our steps, as far as all three follow the same roots."""
    problem, steps, roots = referee.problem, list[Step](), list[Root]()
    for step in record.steps:
        if step.ours.converged:
            if step.verdict not in (Verdict.AGREES, Verdict.FALSE_CONVERGENCE):
                break
            steps.append(step)

    def by_newton(seed: int | None = None) -> list[np.ndarray]:
        def solve(index: int, u: np.ndarray) -> np.ndarray | None:
            outcome = referee.newton(u if seed is None else judge.perturbed(problem, u, seed))
            return outcome.u if outcome.converged else None

        return script.replay(steps, solve)

    def tightly(index: int, u: np.ndarray) -> np.ndarray | None:
        if (root := referee.reference.root_near(newtons[index])) is None:
            return None
        roots.append(root)
        return root.u

    def excess(newton_run: list[np.ndarray]) -> float:
        own = judge.run_error(problem, newton_run or newtons, roots)
        return float(
            np.max(ours / (judge.allowed_error(problem, script.initial, roots, own, exact) + tiny))
        )

    newtons, tiny = by_newton(), np.finfo(float).tiny
    if not script.replay(steps[: len(newtons)], tightly):
        return
    ours = judge.run_error(problem, [step.ours.u for step in steps], roots)
    record.error = excess(newtons)
    if record.error <= 1:
        record.accuracy = Verdict.AGREES
    elif any(excess(by_newton(seed)) <= 1 for seed in range(judge.PERTURBATIONS // 2)):
        record.accuracy = Verdict.CHAOTIC
    else:
        record.accuracy = Verdict.INACCURATE
