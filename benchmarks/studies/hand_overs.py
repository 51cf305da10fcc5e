"""Solves whose iteration stays PETSc's: the plug-in against each case's script."""

import math
from statistics import geometric_mean
from typing import Any

import pandas as pd

from ..cases import Case, Setup, inequalities, petsc_settings
from ..methods import Settings
from ..methods.plugin import auto
from ..methods.script import script
from ..reports.report import Report
from ..running import registry
from ..running.run import march, relative_error, warm_up

_KINDS = dict.fromkeys(inequalities.CASES, "bounds") | dict.fromkeys(petsc_settings.CASES, "others")
_COMPILED = Settings(options={"reproducible": True})
_REPEATS = 2


def hand_overs(size: str, report: Report, cases: list[str] | None = None) -> None:
    """Each time is the best of two runs with warm caches, and includes building the solver."""
    rows = []
    for name in registry.chosen(cases, _KINDS):
        row = _measure(registry.find("cases", name)(Setup(size)))
        rows.append({"case": name, "kind": _KINDS[name], **row})
    table = pd.DataFrame(rows)
    for kind, group in table.groupby("kind"):
        mean, least = geometric_mean(group.speed_up), group.speed_up.min()
        report.lead(f"Speed-up for {kind}: {mean:.1f} in geometric mean, and {least:.1f} at least.")
    report.table("hand-overs", table, "PETSc's iteration, stock and with dolfinx_aa", markdown=True)


def _measure(case: Case) -> dict[str, Any]:
    warm_up(case, auto, _COMPILED)
    pairs = [(march(case, script), march(case, auto, _COMPILED)) for _ in range(_REPEATS)]
    stock, ours = (min(runs, key=lambda run: run.seconds) for runs in zip(*pairs, strict=True))
    has_answers = stock.converged and ours.converged
    return {
        "unknowns": case.unknowns,
        "script_iterations": int(stock.total("sub_iterations")),
        "iterations": int(ours.total("sub_iterations")),
        "script_s": stock.seconds,
        "warm_s": ours.seconds,
        "speed_up": stock.seconds / ours.seconds if has_answers else math.nan,
        "difference": relative_error(case, ours.final, stock.final) if has_answers else math.nan,
    }


STUDIES = {"hand-overs": hand_overs}
