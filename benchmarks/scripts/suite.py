"""What the asv suites that `track` writes call. Users' repositories import these names."""

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..reports import records
from ..running.git import git
from ..running.processes import launcher_words
from .jobs import run_worker, worker_commands

COMMIT_VARIABLE = "DOLFINX_AA_TRACK_COMMIT"
SOLVERS = {"dolfinx_aa": "auto", "newton": "newton"}
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan\b|inf\b)"

Table = dict[tuple[str, int], dict[str, Any]]


def measure(
    root: Path,
    script: str,
    *,
    folder: str = ".",
    arguments: Sequence[str] = (),
    quantities: Sequence[str] = (),
    data: Sequence[str] = (),
    solvers: Sequence[str] = tuple(SOLVERS),
    ranks: Sequence[int] = (1,),
    launcher: str | None = None,
) -> Table:
    """A record for each solver and rank count, from the commit that is asked for or else ``root``.

    Args:
        root: The repository. The other paths start from it.
        script: What runs.
        folder: Where it runs.
        arguments: The script's.
        quantities: Global variables of the script, or names that it prints before a number.
        data: Files and folders that it needs and git does not hold.
        solvers: Among `SOLVERS`.
        ranks: The rank counts.
        launcher: By default mpiexec, on more than one rank.
    """
    table = {}
    with tempfile.TemporaryDirectory() as scratch:
        if commit := os.environ.get(COMMIT_VARIABLE) or os.environ.get("ASV_COMMIT"):
            root = _checkout(root, commit, data, Path(scratch, "tree"))
        (root / folder).mkdir(parents=True, exist_ok=True)
        for solver in solvers:
            for count in ranks:
                path = Path(scratch, f"{solver}-{count}.json")
                job = {"method": SOLVERS[solver], "ranks": count, "out": str(path)}
                commands = worker_commands(root / script, arguments, quantities=quantities, **job)
                is_launched = launcher or count > 1
                start = launcher_words(launcher or "mpiexec", count) if is_launched else []
                table[solver, count] = _run(start, commands, path, root / folder, quantities)
    return table


def field(table: Table, solver: str, ranks: int, name: str) -> float:
    """A time or a count. A run that failed raises, since asv never flags a NaN."""
    return float(_finished(table, solver, ranks)[name])


def quantity(table: Table, solver: str, ranks: int, name: str) -> float:
    """One of the user's own quantities."""
    found = _finished(table, solver, ranks)["quantities"]
    if name not in found:
        raise LookupError(
            f"The script left no number in a global variable {name!r}, and printed no line "
            f"such as '{name} = 1.5'."
        )
    return found[name]


def printed(output: str, names: Sequence[str]) -> dict[str, float]:
    """The last number after each name, as in ``drag = 1.5``, ``Drag: 1.5`` or ``drag 1.5``."""
    found = {}
    for name in names:
        pattern = rf"(?<![\w-]){re.escape(name)}['\"]?(?:[ \t]*[=:][ \t]*|[ \t]+)({_NUMBER})"
        if numbers := re.findall(pattern, output) or re.findall(pattern, output, re.IGNORECASE):
            found[name] = float(numbers[-1])
    return found


def _run(
    launcher: list[str], commands: list[list[str]], path: Path, folder: Path, names: Sequence[str]
) -> dict[str, Any]:
    with path.with_suffix(".err").open("wb") as errors:
        failure = run_worker(launcher, commands, path, cwd=folder, stderr=errors)
    record: dict[str, Any] = records.read(path) if path.exists() else {"note": failure}
    output, said = (path.with_suffix(s).read_text(errors="replace") for s in (".log", ".err"))
    record["quantities"] = printed(output, names) | record.get("quantities", {})
    return record | {"stderr": said[-2000:]}


def _finished(table: Table, solver: str, ranks: int) -> dict[str, Any]:
    if not (record := table[solver, ranks]).get("converged"):
        raise RuntimeError(f"The script failed with {solver}: {record['note']}\n{record['stderr']}")
    return record


def _checkout(root: Path, commit: str, data: Sequence[str], target: Path) -> Path:
    git("clone", "-q", "--shared", "--no-checkout", str(root), str(target), folder=root)
    git("checkout", "-q", "--detach", commit, folder=target)
    for name in data:
        _link(root / name, target / name)
    return target


def _link(source: Path, target: Path) -> None:
    """Supply what the commit lacks, and leave what it has."""
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.symlink_to(source)
    elif source.is_dir():
        for child in source.iterdir():
            _link(child, target / child.name)
