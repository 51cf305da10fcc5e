"""Adds records up. Each function gives one row of a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .judge import VIOLATIONS, Verdict
from .runner import Record

Row = dict[str, Any]
STEP_RATIO = 0.1  # how far from Newton's the steps of a run that adapts them may be


def answers(records: list[Record]) -> Row:
    """Steps by verdict. The error over a run adds one to "inaccurate" or "Newton chaotic"."""
    verdicts = [step.verdict for record in records for step in record.steps]
    of_runs = [record.accuracy for record in records if record.accuracy]
    return {
        "problems": len(records),
        "under 10 steps": sum(sum(s.ours.converged for s in r.steps) < 10 for r in records),
        "steps": len(verdicts),
        **{
            v.value: (verdicts + of_runs).count(v)
            for v in (*VIOLATIONS, Verdict.CHAOTIC, Verdict.AS_FALSE)
        },
        "tight runs": len(of_runs),
        "error / allowed": _of(
            max, [r.error for r in records if r.accuracy is not Verdict.CHAOTIC]
        ),
    }


def counts(records: list[Record]) -> Row:
    """Our iteration count against Newton's, and what it does to runs that adapt the step.

    Steps count if we converged, and Newton either reached the same root or ran out of iterations.
    A count above ten is "within one" if it is within a tenth.
    """
    steps = [
        (step, record.settings)
        for record in records
        for step in record.steps
        if step.verdict is Verdict.AGREES
        or (
            step.verdict is Verdict.ONLY_NEWTON_FAILED
            and step.stock.count == record.settings.max_it
        )
    ]
    gaps = [(step.ours.count - step.stock.count, step.stock.count) for step, _ in steps]
    reasons = [
        step.ours.reason == step.stock.reason
        for step, settings in steps
        if settings.way != "NewtonSolver" and step.verdict is Verdict.AGREES
    ]
    ratios = [record.step_ratio for record in records if np.isfinite(record.step_ratio)]
    return {
        "steps": len(gaps),
        "same count": _of(np.mean, [gap == 0 for gap, _ in gaps]),
        "one too high": _of(np.mean, [gap == 1 for gap, _ in gaps]),
        "within one": _of(np.mean, [abs(gap) <= max(1, count / 10) for gap, count in gaps]),
        "same reason": _of(np.mean, reasons),
        "adaptive runs": len(ratios),
        "over 10% off": sum(abs(ratio - 1) > STEP_RATIO for ratio in ratios),
        "steps / Newton's, least": _of(min, ratios),
        "mean": _of(np.mean, ratios),
        "most": _of(max, ratios),
    }


def failures(records: list[Record]) -> Row:
    """The steps where Newton fails, and our CPU time there over Newton's."""
    steps = [step for record in records for step in record.steps]
    solved, failed = (
        [step for step in steps if step.verdict is verdict]
        for verdict in (Verdict.ONLY_NEWTON_FAILED, Verdict.BOTH_FAILED)
    )
    wrong = [s for s in steps if s.verdict is Verdict.FALSE_CONVERGENCE and not s.stock.converged]
    costs = [s.ours.seconds / s.stock.seconds for s in solved + failed if s.stock.seconds > 0]
    return {
        "Newton failed": len(solved) + len(failed) + len(wrong),
        "we converged": len(solved),
        "falsely": len(wrong),
        "we failed": len(failed),
        "cost / Newton's, median": _of(np.median, costs),
        "most": _of(max, costs),
    }


TABLES: dict[str, tuple[Callable[[list[Record]], Row], str]] = {
    "answers": (answers, "Steps and runs that differ from Newton's"),
    "counts": (counts, "The iteration count, and the steps of runs that adapt to it"),
    "failures": (failures, "Where Newton fails"),
}


def by_kind(records: list[Record], row: Callable[[list[Record]], Row]) -> list[Row]:
    """A row for each kind, one for each inexact set-up, and one for all."""
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(record.settings.inexact or record.kind, []).append(record)
    return [{"kind": kind, **row(group)} for kind, group in (groups | {"all": records}).items()]


def _of(statistic: Callable, values: list[Any]) -> float:
    known = [value for value in values if not np.isnan(value)]
    return float(statistic(known)) if known else np.nan
