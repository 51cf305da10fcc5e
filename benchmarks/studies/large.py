"""Large problems, without our own factor, as on a cluster. Each run is a process of its own."""

import json
import math
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd

from ..errors import UsageError
from ..expert import baselines, peers, winners
from ..reports.report import Report, write_csv
from ..running import processes, registry

_RATIOS = ["over_script", "over_expert", "memory"]


def large(size: str, report: Report, cases: list[str] | None = None) -> None:
    """large.csv has every column, and is written after each case."""
    rows: list[dict[str, Any]] = []
    for name in registry.chosen(cases, registry.collect("cases", "LARGE")):
        script = baselines.measured(name, "script", size)
        if not script["converged"]:
            report.text(f"{name} is left out, as its script fails: {script['note']}.", prints=True)
            continue
        row = measure(name, size, script)
        rows.append({"case": name, **row})
        said = f"{row['over_script']:.2f} times the script, {row['over_expert']:.2f} the expert"
        print(f"{name}: {row['failure'] or said}", flush=True)
        write_csv(pd.DataFrame(rows), report.file("large.csv"))
    if not rows:
        raise UsageError("No case is left. Choose others with --cases.")
    table = pd.DataFrame(rows)
    over_script, over_expert, memory = (
        geometric_mean(table[column].dropna()) for column in _RATIOS
    )
    report.lead(
        f"The mean speed-up of dolfinx_aa is {over_script:.2f} over each case's script "
        f"and {over_expert:.2f} over tuned Newton, in {memory:.2f} of the script's peak memory."
    )
    times = ["unknowns", "script_s", "expert_s", "seconds", *_RATIOS, "failure"]
    answers = ["difference", "counts", "script_counts", "drag", "script_drag", "expert"]
    work = ["sub_iterations", "jacobians", "linear_iterations", "script_linear_iterations"]
    report.table("speed-ups", table[["case", *times]], "Speed-ups", markdown=True)
    report.table("answers", table[["case", *answers]], "Answers", markdown=True)
    report.table("work", table[["case", *work, "operator"]], "Work", markdown=True)


def measure(name: str, size: str, script: dict[str, Any]) -> dict[str, Any]:
    """One row of the table."""
    expert = baselines.measured(name, "expert", size)
    choice = str(winners.likely(name, size))
    if not (expert["converged"] and expert["seconds"] < script["seconds"]):
        expert, choice = script, "the script"
    options = json.dumps({"own_factor": False})
    arguments = name, "auto", "--size", size, "--warm-steps", 0, "--details", "--options", options
    ours = processes.measured(*arguments, DOLFINX_AA_REPRODUCIBLE="1")
    if ours["compiled"]:
        ours = processes.measured(*arguments, DOLFINX_AA_REPRODUCIBLE="1")
    difference = _difference(ours, script) if ours["converged"] else math.nan
    failure = "" if difference <= peers.WRONG_ANSWER else "wrong answer"
    failure = failure if ours["converged"] else f"failed: {ours['note']}"
    return {
        "unknowns": script["unknowns"],
        "script_s": script["seconds"],
        "expert_s": expert["seconds"],
        "seconds": ours["seconds"],
        "over_script": peers.FAILURE if failure else script["seconds"] / ours["seconds"],
        "over_expert": peers.FAILURE if failure else expert["seconds"] / ours["seconds"],
        "memory": ours["peak_bytes"] / script["peak_bytes"],
        "failure": failure,
        "difference": difference,
        "counts": " ".join(map(str, ours["counts"])),
        "script_counts": " ".join(map(str, script["counts"])),
        "drag": ours.get("drag", math.nan),
        "script_drag": script.get("drag", math.nan),
        "expert": choice,
        **{key: ours[key] for key in ("sub_iterations", "jacobians", "linear_iterations")},
        "script_linear_iterations": script["linear_iterations"],
        "operator": ours["note"],
    }


def _difference(ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    """Between the sampled values of the last states, in the worst field."""
    pairs = zip(ours["samples"], theirs["samples"], strict=True)
    return max(float(np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b)) for a, b in pairs)


STUDIES = {"large": large}
