"""``track --history``: measures a script at each of the user's commits, and publishes the site."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from ..errors import UsageError
from ..location import INSTALLED_NAME, IS_INSTALLED, ROOT
from ..reports.folder import ResultFolder
from ..reports.headings import heading
from ..running.asv import asv, read_asv
from ..running.git import git
from .suite import COMMIT_VARIABLE


def record(commits: str, root: Path, config: Path, script: str, module: str) -> int:
    """Measure what ``git rev-list`` gives for ``commits``; return the exit status."""
    if not importlib.util.find_spec("asv"):
        raise UsageError("--history needs asv: pip install asv")
    from asv.config import Config

    hashes = git("rev-list", "--first-parent", "--reverse", *commits.split(), "--", folder=root)
    found = [h for h in hashes.split() if git("ls-tree", h, "--", script, folder=root)]
    if not found:
        raise UsageError(f"No commit in {commits!r} has {script}. Commit it first.")
    settings, status, tables = Config.load(str(config)), 0, []
    results = root / settings.results_dir
    replaced = ResultFolder(results.parent)
    options = [f"--config={config}", f"--environment=existing:{sys.executable}", "--show-stderr"]
    options += [f"--bench=^{module}\\.", "--skip-existing-successful"]
    _describe_machine()
    with tempfile.TemporaryDirectory() as links:
        if not IS_INSTALLED:  # the suite imports the installed name
            Path(links, INSTALLED_NAME).symlink_to(ROOT / "benchmarks")
            Path(links, "dolfinx_aa").symlink_to(ROOT / "dolfinx_aa")
        for commit in found:
            os.environ[COMMIT_VARIABLE], pattern = commit, f"*/{commit[:8]}-*.json"
            before = {file: file.read_text() for file in results.glob(pattern)}
            flag = f"--set-commit-hash={commit}"
            status |= asv("run", *options, flag, folder=root, package=Path(links))
            for file, text in before.items():
                _keep_other_versions(replaced, file, text)
            files = sorted(results.glob(pattern), key=os.path.getmtime)
            tables += [_table(commit, file, module) for file in files[-1:]]
    status |= asv("publish", f"--config={config}", folder=root)
    if tables:
        print("", pd.concat(tables).to_string(index=False, na_rep="–"), "", sep="\n")
    flag = "" if config.name == "asv.conf.json" else f" --config {config.name}"
    print(f"To see {root / settings.html_dir}, run in {root}:\n  python -m asv preview{flag}")
    return int(bool(status))


def _describe_machine() -> None:
    """Give asv's own answers to its questions, unless the user has answered them."""
    from asv.machine import Machine, MachineCollection
    from asv.util import UserError

    try:
        MachineCollection.load(Machine.get_unique_machine_name())
    except UserError:
        command = [sys.executable, "-m", "asv", "machine", "--yes"]
        subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)


def _keep_other_versions(folder: ResultFolder, file: Path, old: str) -> None:
    """asv replaces a commit's results when the script's arguments have changed."""

    def versions(text: str) -> set[tuple[str, str]]:
        stored = json.loads(text)
        column = stored["result_columns"].index("version")
        return {(name, entry[column]) for name, entry in stored["results"].items()}

    if versions(old) - versions(file.read_text()):
        folder.archive(str(file.relative_to(folder.path))).write_text(old)


def _table(commit: str, file: Path, module: str) -> pd.DataFrame:
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for (series, solver, ranks), value in read_asv(file, f"{module}.").items():
        row = rows.setdefault((solver, ranks), {"commit": commit[:8], "solver": solver})
        row |= {"ranks": ranks, heading(series): "failed" if value is None else f"{value:.7g}"}
    return pd.DataFrame(rows.values())
