"""The MPI jobs of a scaling study on a script."""

import argparse
import json
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..reports import records
from ..running import processes
from ..running.weak import weak_labels

METHODS = ["auto", "newton"]
_NEEDS = {"resolution": "resolution", "h": "resolution", "dt": "dt", "steps": "steps"}
_PLACEHOLDER = re.compile(r"\{(resolution|h|dt|steps|ranks)\}")


def is_script(name: str) -> bool:
    """Whether the command line names a file to run, and not a case."""
    return name.endswith(".py") or ("/" in name and ".py:" not in name)


def existing(script: str) -> Path:
    """The script's full path."""
    if not Path(script).is_file():
        raise UsageError(f"There is no script {script!r}.")
    return Path(script).resolve()


def worker_commands(script: Path, arguments: Sequence[str], **job: Any) -> list[list[str]]:
    """A run, and a second one that takes place only if the first had to compile."""
    texts = [json.dumps(job | {"is_repeat": is_repeat}) for is_repeat in (False, True)]
    return [processes.command(text, script, *arguments, module="scripts.worker") for text in texts]


def run_worker(
    launcher: list[str], commands: list[list[str]], path: Path, **keywords: Any
) -> str | None:
    """Run those commands here, with their output in a .log beside the record at ``path``."""
    for command in commands:
        with path.with_suffix(".log").open("wb") as log:
            failure = processes.launch([*launcher, *command], stdout=log, **keywords)
        if failure or not path.exists() or not records.read(path).get("compiled"):
            break
    return failure


class ScriptJobs:
    """Runs of `worker`, with the same interface as `CaseJobs`."""

    def __init__(self, given: argparse.Namespace) -> None:
        self._given, self._script = given, existing(given.case)
        self._dimension: int | None = given.dimension
        self.methods = list(dict.fromkeys(given.methods or METHODS))
        self.labels = weak_labels(given)
        used = set(_PLACEHOLDER.findall(" ".join(given.arguments)))
        self._check(used)
        if "dt" not in used:
            self.labels.pop("dt_power", None)
        flags = {name: getattr(given, name) for name in ("resolution", "dt", "steps")}
        flags["dt-power"] = self.labels.get("dt_power")
        words = [f"--{name} {value}" for name, value in flags.items() if value is not None]
        self.labels["setup"] = " ".join([*words, "--", shlex.join(given.arguments)])

    def commands(self, method: str, ranks: int, path: Path) -> list[list[str]]:
        """What each rank runs, in turn."""
        values = self._values(ranks)
        words = [_PLACEHOLDER.sub(lambda m: str(values[m[1]]), w) for w in self._given.arguments]
        labels = self.labels | {"dt": values["dt"]}
        job = {"method": method, "ranks": ranks, "out": str(path), "labels": labels}
        return worker_commands(self._script, words, **job)

    def run(self, launcher: list[str], method: str, ranks: int, path: Path) -> str | None:
        """Run the job here; return what went wrong."""
        failure = run_worker(launcher, self.commands(method, ranks, path), path)
        if self._dimension is None and path.exists():
            self._dimension = records.read(path).get("dimension")
        return failure

    def _values(self, ranks: int) -> dict[str, Any]:
        given = self._given
        resolution, dt = given.resolution, given.dt
        if given.weak and resolution and ranks > 1:
            if self._dimension is None:
                raise UsageError("The runs on 1 rank failed, so the mesh's dimension is unknown.")
            resolution *= ranks ** (1 / self._dimension)
            resolution = round(resolution) if isinstance(given.resolution, int) else resolution
            dt = dt and dt * (given.resolution / resolution) ** self.labels["dt_power"]
        h = resolution and 1 / resolution
        return {"resolution": resolution, "h": h, "dt": dt, "steps": given.steps, "ranks": ranks}

    def _check(self, used: set[str]) -> None:
        given = self._given
        for method in self.methods:
            if method not in METHODS:
                raise UsageError(f"A script runs with {' or '.join(METHODS)}, not {method!r}.")
        if given.size or given.depth is not None:
            raise UsageError(
                "--size and --depth are for a case. Put a script's arguments after --."
            )
        needed = {_NEEDS[name]: name for name in used & _NEEDS.keys()}
        for flag in ("resolution", "dt", "steps"):
            if flag in needed and getattr(given, flag) is None:
                raise UsageError(f"The script's arguments use {{{needed[flag]}}}: give --{flag}.")
            if flag not in needed and getattr(given, flag) is not None:
                raise UsageError(
                    f"--{flag} does not reach the script. Add {{{flag}}} to its arguments."
                )
        if not given.weak:
            return
        if "resolution" not in needed and "ranks" not in used:
            raise UsageError(
                "--weak must pass the script a size that grows, as in: "
                "--weak --resolution 16 -- --cells {resolution}"
            )
        if "dt" in used and "resolution" not in needed:
            raise UsageError("Δt is scaled with the resolution: use {resolution} or {h} with {dt}.")
        is_unseen = given.slurm or 1 not in given.ranks
        if "resolution" in needed and is_unseen and not given.dimension:
            raise UsageError("Give the mesh's --dimension, as no run on 1 rank comes first here.")
