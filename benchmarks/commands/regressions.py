"""``make regressions``: measures two commits and fails if the second is worse.

Each commit runs its own cases, so a change of drag is caught whether it comes from the solver or
from a case. asv's own comparison knows only that lower is better.
"""

import math
import shutil
import tempfile
from pathlib import Path

from ..location import ROOT
from ..running.asv import Results, measure_here, read_asv
from ..running.git import git

_PLUGIN = ("auto", "anderson")
_MORE_ITERATIONS, _TIME_NOISE, _DRAG_NOISE = 1.05, 1.5, 1e-6
_MORE_MEMORY, _MEMORY_NOISE = 1.25, 4e6


def check(base: str, head: str) -> int:
    """Print what got worse; return the exit status."""
    commits = [git("rev-parse", "--verify", f"{name}^{{commit}}") for name in (base, head)]
    before, after = map(results_of, commits)
    found = worse(before, after)
    if found and all(line.startswith("seconds") for line in found):  # a slow spell can do that
        found = [line for line in worse(before, results_of(commits[1])) if "seconds" in line]
    print("\n".join(["Regressions:", *found]) if found else f"No regression from {base} to {head}.")
    return int(bool(found))


def worse(before: Results, after: Results) -> list[str]:
    """One line for each regression."""
    found = []
    for (series, case, method), old in before.items():
        if old is None or math.isnan(old) or (series, case, method) not in after:
            continue
        new = after[series, case, method]
        if new is None or math.isnan(new):
            is_worse = series == "sub_iterations"  # one line for the failure is enough
        elif series == "drag":
            is_worse = abs(new - old) > _DRAG_NOISE * abs(old)
        elif series.endswith("iterations"):
            is_worse = new > _MORE_ITERATIONS * old + 1
        elif series == "added_memory":
            is_worse = method in _PLUGIN and new > _MORE_MEMORY * old + _MEMORY_NOISE
        elif series == "seconds" and method in _PLUGIN:  # the ratio cancels a slow machine
            ratios = [
                side.get(("time_over_newton", case, method)) or math.nan for side in (before, after)
            ]
            is_worse = new > _TIME_NOISE * old and ratios[1] > _TIME_NOISE * ratios[0]
        else:
            is_worse = series == "error" and new > max(100 * old, 1e-8)
        if is_worse:
            shown = "failed" if new is None else f"{new:.9g}"
            found.append(f"{series} of {method} on {case}: {old:.9g} -> {shown}")
    return found


def results_of(commit: str) -> Results:
    """Run the suites on a clone of one commit; with this checkout's suites if it has none."""
    with tempfile.TemporaryDirectory() as scratch:
        clone = Path(scratch)
        git("clone", "-q", "--shared", str(ROOT), scratch)
        git("checkout", "-q", commit, folder=clone)
        if not (clone / "asv.conf.json").exists():
            shutil.copy(ROOT / "asv.conf.json", clone)
            for name in ("benchmarks", "meshes"):
                shutil.copytree(ROOT / name, clone / name, dirs_exist_ok=True)
        measure_here(commit, clone, clone)
        files = list(clone.glob(f".asv/results/*/{commit[:8]}-*.json"))
        if not files:
            raise SystemExit(f"The suites did not run on {commit}: see asv's output above.")
        return read_asv(files[0])
