"""Times the peers of a case: the expert at equal error, and plain Newton with MUMPS."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..cases import Case
from ..methods import LU, Settings, Tuning
from ..methods.expert import expert
from ..methods.newton import newton
from ..running.run import Method, Run, march, relative_error, warm_up
from . import winners
from .race import Race

ACCEPTABLE_ERROR = 1e-6
WRONG_ANSWER = 1e-4  # an error above this makes a run of the plug-in a failure
FAILURE = 0.1  # the speed-up that a failure counts as
EQUAL_ERROR = 10.0  # errors within this factor count as equal
_ROUNDING_ERROR = 1e-12  # references are no better than this
_SHORT_RUN = 1.0  # seconds; shorter runs are repeated


class Entry(NamedTuple):
    """A finished run of the expert."""

    tuning: Tuning
    run: Run
    error: float


def is_equal_error(ours: float, theirs: float) -> bool:
    """Whether our error is the smaller, or within a factor of ten."""
    return ours <= EQUAL_ERROR * max(theirs, _ROUNDING_ERROR)


def best_run(case: Case, method: Method, settings: Settings | None = None) -> Run:
    """One run or, while they are short, the quickest of up to three."""
    runs = [march(case, method, settings)]
    while len(runs) < 3 and runs[-1].converged and sum(r.seconds for r in runs) < _SHORT_RUN:
        runs.append(march(case, method, settings))
    return min(runs, key=lambda run: run.seconds)


def quickest_expert(
    case: Case,
    exact: np.ndarray,
    key: tuple[str, str] | None,
    *,
    race: bool = False,
    allowed: float = ACCEPTABLE_ERROR,
    patience: float = 120.0,
) -> tuple[Entry | None, list[dict[str, Any]]]:
    """The quicker of the finalists, and a row for every run.

    Args:
        case: The problem.
        exact: Its tightly converged answer.
        key: The name and size under which finalists are remembered, if they are.
        race: Race even if there are finalists. So does a case whose finalists all fail.
        allowed: The largest error that the expert may have.
        patience: Processor seconds for a candidate that has no other to beat.
    """
    rows: list[dict[str, Any]] = []

    def quickest(finalists: list[Tuning]) -> Entry | None:
        entries = [_entry(case, tuning, exact) for tuning in finalists]
        for tuning, run, error in entries:
            outcome = "finished" if error <= allowed else "inaccurate"
            row = {"peer": str(tuning), "stage": "timed", "steps": case.steps}
            row |= {"outcome": outcome if run.converged else "diverged"}
            rows.append(row | {"seconds": run.seconds, "error": error})
        accurate = [entry for entry in entries if entry.error <= allowed]
        return min(accurate, key=lambda entry: entry.run.seconds, default=None)

    if key and not race and (winner := quickest(winners.remembered(*key))):
        return winner, rows
    contest = Race(case, exact, allowed, patience)
    finalists = contest.finalists()
    rows += contest.rows
    if key and finalists:
        winners.remember(*key, finalists)
    return quickest(finalists), rows


def loosened(case: Case, entry: Entry, exact: np.ndarray, ours: float) -> Entry:
    """The expert with looser tolerances, if it is more accurate than equal error asks."""
    best = entry
    for _ in range(3):
        if is_equal_error(ours, entry.error) or not math.isfinite(ours):
            break
        decades = math.ceil(math.log10(ours / max(entry.error, _ROUNDING_ERROR) / EQUAL_ERROR))
        entry = _entry(case, entry.tuning._replace(decades=entry.tuning.decades + decades), exact)
        if not entry.error <= max(EQUAL_ERROR * ours, ACCEPTABLE_ERROR):
            break
        # A looser tolerance is never more work, so a longer time is noise.
        best = entry._replace(run=min(best.run, entry.run, key=lambda run: run.seconds))
    return best


def default_newton(case: Case, iterations: float) -> tuple[float, bool]:
    """Seconds for Newton with MUMPS, and whether they are one iteration's times ``iterations``."""
    warm_up(case, newton(LU), steps=0)
    if case.unknowns < 10_000 or case.mesh.topology.dim < 3:
        run = march(case, newton(LU), label="Newton, LU")
        return run.seconds if run.converged else np.nan, False
    one = march(replace(case, steps=1), newton(LU | {"snes_max_it": 1}), label="Newton, LU")
    return one.rows[0]["operator"] * iterations, True


def _entry(case: Case, tuning: Tuning, exact: np.ndarray) -> Entry:
    settings = Settings(tuning=tuning)
    warm_up(case, expert, settings, steps=0)
    run = best_run(case, expert, settings)
    return Entry(tuning, run, relative_error(case, run.final, exact) if run.converged else math.nan)
