"""The MPI jobs of a scaling study on a case, and how any job is launched."""

import argparse
import json
import shlex
import subprocess
from pathlib import Path
from typing import Any

from . import records, registry
from .registry import UsageError

DT_POWER = 2.0
"""Δt ∝ h² keeps the ratio of stiffness to mass in a diffusive problem, and so the iterations."""


def launcher_words(launcher: str, ranks: int) -> list[str]:
    """The start of the command that runs on ``ranks`` ranks."""
    try:
        words = shlex.split(launcher)
    except ValueError as error:
        raise UsageError(f"--launcher {launcher!r} is not a command: {error}.") from error
    if not words:
        raise UsageError("--launcher is empty. Give a command such as 'mpiexec -n {ranks}'.")
    if "{ranks}" not in launcher:
        words += ["{ranks}"] if words[-1] in ("-n", "-np") else ["-n", "{ranks}"]
    return [word.replace("{ranks}", str(ranks)) for word in words]


def launch(command: list[str], **keywords: Any) -> str | None:
    """Run a job; return what went wrong, if anything did."""
    try:
        status = subprocess.run(command, stdin=subprocess.DEVNULL, **keywords).returncode
    except OSError as error:
        return f"cannot launch: {error}"
    return f"exit status {status}" if status else None


def weak_labels(given: argparse.Namespace) -> dict[str, Any]:
    """The fields that tell a weak study from a strong one."""
    if given.dt_power is not None and not given.weak:
        raise UsageError("--dt-power applies only with --weak.")
    power = DT_POWER if given.dt_power is None else given.dt_power
    return {"weak": given.weak} | ({"dt_power": power} if given.weak else {})


class CaseJobs:
    """Runs of `measure`.

    Attributes:
        methods: The names of those that run.
        labels: Fields for every record, by which a merge knows the study.
    """

    def __init__(self, given: argparse.Namespace) -> None:
        if given.arguments or given.dimension:
            raise UsageError("--dimension and arguments after -- are for a script, not a case.")
        self._case = given.case
        self.methods = list(dict.fromkeys(given.methods or ["auto", "newton-krylov"]))
        self.labels = weak_labels(given)
        chosen = {
            "size": given.size or "small",
            "dt": given.dt,
            "resolution": given.resolution and float(given.resolution),
            "steps": given.steps,
            "depth": 10 if given.depth is None else given.depth,
            "dt-power": self.labels.get("dt_power") or None,
        }
        self.labels["setup"] = " ".join(f"--{k} {v}" for k, v in chosen.items() if v is not None)
        self._require_known()

    def commands(self, method: str, ranks: int, path: Path) -> list[list[str]]:
        """What each rank runs, in turn."""
        growth = ranks if self.labels["weak"] else 1
        options = [*self.labels["setup"].split(), "--growth", growth, "--ranks", ranks]
        options += ["--labels", json.dumps(self.labels), "--out", path]
        return [records.command(self._case, method, *options)]

    def run(self, launcher: list[str], method: str, ranks: int, path: Path) -> str | None:
        """Run the job here; return what went wrong."""
        return launch([*launcher, *self.commands(method, ranks, path)[0]])

    def _require_known(self) -> None:
        """Asked of another process, since one that has started MPI cannot launch MPI jobs."""
        command = records.command("list", module="__main__")
        listing = subprocess.run(command, capture_output=True, text=True).stdout
        known = {line.split(":")[0]: line.split()[1:] for line in listing.splitlines()}
        built_in = [] if registry.case_file(self._case) else [self._case]
        for kind, names in (("cases", built_in), ("methods", self.methods)):
            for name in names:
                if kind in known and name not in known[kind]:  # a login node may be unable to tell
                    raise UsageError(f"{name!r} is not among the {kind}: {', '.join(known[kind])}.")
