"""Finds the expert's quickest settings for a case, one choice after another.

Runs are timed by the process's own processor time, so that other load matters little.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..cases import Case
from ..methods import Settings, Tuning, tunings
from ..methods.expert import expert, line_search
from ..running.run import march, relative_error

FINALISTS = 2
_PACE, _HEAD_START = 1.1, 0.1  # a run may lag the leader by these shares of its time and total
_HIGHEST_ORDER = 6


class Race:
    """Runs candidates on the first steps of a case, and stops those that fall behind.

    Args:
        case: The problem.
        exact: Its tightly converged answer.
        allowed: The largest error that a finalist may have.
        patience: Processor seconds for a run that has no leader to beat.

    Attributes:
        rows: One for each run.
    """

    def __init__(self, case: Case, exact: np.ndarray, allowed: float, patience: float) -> None:
        self.rows: list[dict[str, Any]] = []
        self._case, self._exact, self._allowed, self._patience = case, exact, allowed, patience
        self._results: dict[tuple[Tuning, int], float] = {}
        self._leaders: dict[int, np.ndarray] = {}
        self._led_by_factor: set[int] = set()
        self._inaccurate: set[Tuning] = set()

    def finalists(self) -> list[Tuning]:
        """The quickest that finish the case accurately, the quickest first."""
        case, solvers = self._case, tunings.linear_solvers(self._case)
        few, some = (min(case.steps, max(n, case.steps // part)) for n, part in ((2, 10), (3, 4)))
        is_linear = tunings.is_linear(case)
        start = Tuning("", tunings.ONE_SOLVE_KEPT if is_linear else "Jacobian until slow")
        start = start._replace(order=min(3, case.steps))
        march(replace(case, steps=0), expert, Settings(tuning=Tuning(next(iter(solvers)))))

        ranked = self._ranked([start._replace(solver=name) for name in solvers], few)
        if not ranked:
            start = Tuning("")
            ranked = self._ranked([start._replace(solver=name) for name in solvers], few)
        heats = self._heats(ranked[0], some) if ranked else []
        # A factor pays off late, so the best one goes on even if it is behind.
        factors = [t for t in ranked if self._is_direct(t)]
        if heats and factors and factors[0] != ranked[0]:
            ways = [heats[0].reuse, "Jacobian until very slow", "Jacobian kept"]
            late = [heats[0]._replace(solver=factors[0].solver, reuse=way) for way in ways]
            heats = self._ranked(heats + late, some)

        for tuning in heats:
            # Whole runs are dear, and long ones tend to want a high order.
            self._climb(tuning._replace(order=5) if case.steps >= 15 else tuning)
            if self._finished():
                break
        for best in self._finished()[:1]:
            others = [t for t in heats if t[:2] != best[:2]][:2]
            others += [best._replace(solver=t.solver) for t in ranked if t.solver != best.solver][
                :1
            ]
            for other in others:
                self._accurate(other._replace(order=best.order, decades=best.decades))
        for factor in factors[:1] if is_linear else ():  # an exact solve needs no guess
            self._accurate(Tuning(factor.solver, tunings.ONE_SOLVE_KEPT))
        # Plain Newton does not suffer from what the first steps hide, such as a reversed load.
        for first in ranked[:1] if case.script or not self._finished() else ():
            self._climb(Tuning(first.solver, order=min(2, case.steps)))
            if not self._finished():
                self._accurate(Tuning(first.solver))
        return self._finished()[:FINALISTS]

    def _heats(self, first: Tuning, steps: int) -> list[Tuning]:
        """Rank the ways to reuse a Jacobian, with or without the script's line search."""
        case = self._case
        if line_search(case) != "none":
            first = (self._ranked([first._replace(full_steps=True), first], steps) or [first])[0]
        ways = tunings.reuses(case, tunings.linear_solvers(case)[first.solver])
        return self._ranked([first, *(first._replace(reuse=way) for way in ways)], steps)

    def _climb(self, tuning: Tuning) -> None:
        """Raise the order while that pays, or else lower it."""
        tuning, best = self._accurate(tuning)
        highest = min(_HIGHEST_ORDER, self._case.steps) if math.isfinite(best) else 0
        for orders in (range(tuning.order + 1, highest + 1), range(tuning.order - 1, 0, -1)):
            before = best
            for order in orders:
                seconds = self._accurate(tuning._replace(order=order))[1]
                if seconds >= best and math.isfinite(best):
                    break
                best = min(best, seconds)
            if best < before:
                return

    def _accurate(self, tuning: Tuning) -> tuple[Tuning, float]:
        """Run the whole case, with tighter tolerances if the answer needs them."""
        for tighter in (0, 1, 2, 4):
            tried = tuning._replace(decades=tuning.decades - tighter)
            seconds = self._seconds(tried, self._case.steps)
            if tried not in self._inaccurate:
                break
        return tried, seconds

    def _is_direct(self, tuning: Tuning) -> bool:
        return tunings.is_direct(tunings.linear_solvers(self._case)[tuning.solver])

    def _finished(self) -> list[Tuning]:
        return self._ranked(
            [t for t, n in self._results if n == self._case.steps], self._case.steps
        )

    def _ranked(self, candidates: list[Tuning], steps: int) -> list[Tuning]:
        seconds = {tuning: self._seconds(tuning, steps) for tuning in candidates}
        return sorted((t for t in seconds if math.isfinite(seconds[t])), key=seconds.__getitem__)

    def _seconds(self, tuning: Tuning, steps: int) -> float:
        """Infinite if the run fails, falls behind, or ends the case with too large an error."""
        if (tuning, steps) in self._results:
            return self._results[tuning, steps]
        case, leader = self._case, self._leaders.get(steps)
        limits = np.full(steps, self._patience)
        if leader is not None:
            pays_late = self._is_direct(tuning) and steps not in self._led_by_factor
            head_start = 1.0 if pays_late and steps < case.steps else _HEAD_START
            limits = _PACE * leader + head_start * leader[-1]
        spent = 0.0

        def has_lost(row: dict[str, Any]) -> bool:
            nonlocal spent
            spent += row["cpu_seconds"]
            return row["step"] < steps and spent > limits[row["step"] - 1]

        settings = Settings(time_limit=limits[-1], tuning=tuning)
        run = march(
            replace(case, steps=steps), expert, settings, label=str(tuning), on_step=has_lost
        )
        outcome, error = (
            "fell behind" if spent > limits[len(run.rows) - 1] else "diverged",
            math.nan,
        )
        if run.converged:
            outcome = "finished"
            if steps == case.steps:
                error = relative_error(case, run.final, self._exact)
                if not error <= self._allowed:
                    outcome = "inaccurate"
                    self._inaccurate.add(tuning)
        if outcome == "finished" and (leader is None or spent < leader[-1]):
            times = itertools.accumulate(row["cpu_seconds"] for row in run.rows)
            self._leaders[steps] = np.array(list(times))
            if self._is_direct(tuning):
                self._led_by_factor.add(steps)
        stage = "final" if steps == case.steps else "heat"
        row = {"peer": str(tuning), "stage": stage, "steps": steps, "outcome": outcome}
        self.rows.append(row | {"seconds": spent, "error": error})
        self._results[tuning, steps] = spent if outcome == "finished" else math.inf
        return self._results[tuning, steps]
