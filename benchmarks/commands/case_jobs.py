"""The MPI jobs of a scaling study on a case."""

import argparse
import json
import subprocess
from pathlib import Path

from ..errors import UsageError
from ..running import processes, registry
from ..running.weak import weak_labels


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
        return [processes.command(self._case, method, *options)]

    def run(self, launcher: list[str], method: str, ranks: int, path: Path) -> str | None:
        """Run the job here; return what went wrong."""
        return processes.launch([*launcher, *self.commands(method, ranks, path)[0]])

    def _require_known(self) -> None:
        """Asked of another process, since one that has started MPI cannot launch MPI jobs."""
        command = processes.command("list", module="__main__")
        listing = subprocess.run(command, capture_output=True, text=True).stdout
        known = {line.split(":")[0]: line.split()[1:] for line in listing.splitlines()}
        built_in = [] if registry.case_file(self._case) else [self._case]
        for kind, names in (("cases", built_in), ("methods", self.methods)):
            for name in names:
                if kind in known and name not in known[kind]:  # a login node may be unable to tell
                    raise UsageError(f"{name!r} is not among the {kind}: {', '.join(known[kind])}.")
