"""``track --history``: measures a script at each of the user's commits, and publishes the site."""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd

from ..headings import heading
from ..history import asv, git
from ..location import INSTALLED_NAME, IS_INSTALLED, ROOT
from ..registry import UsageError
from ..regressions import read_asv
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
    settings, status, rows = Config.load(str(config)), 0, []
    options = [f"--config={config}", f"--environment=existing:{sys.executable}", "--show-stderr"]
    options += [f"--bench=^{module}\\."]
    with tempfile.TemporaryDirectory() as links:
        if not IS_INSTALLED:  # the suite imports the installed name
            Path(links, INSTALLED_NAME).symlink_to(ROOT / "benchmarks")
            Path(links, "dolfinx_aa").symlink_to(ROOT / "dolfinx_aa")
        asv("machine", "--yes", f"--config={config}", folder=root)
        for commit in found:
            os.environ[COMMIT_VARIABLE] = commit
            pattern = f"*/{commit[:8]}-*.json"
            status |= asv(
                "run",
                *options,
                f"--set-commit-hash={commit}",
                "--skip-existing-successful",
                folder=root,
                package=Path(links),
            )
            files = sorted((root / settings.results_dir).glob(pattern), key=os.path.getmtime)
            rows += [_table(commit, file, module) for file in files[-1:]]
    if rows:
        print("", pd.concat(rows).to_string(index=False, na_rep="failed"), sep="\n", flush=True)
    if asv("publish", f"--config={config}", folder=root):
        return 1
    flag = "" if config.name == "asv.conf.json" else f" --config {config.name}"
    print(f"The site is in {root / settings.html_dir}. To see it, in {root}: asv preview{flag}")
    return int(bool(status))


def _table(commit: str, file: Path, module: str) -> pd.DataFrame:
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for (series, solver, ranks), value in read_asv(file, f"{module}.").items():
        row = rows.setdefault((solver, ranks), {"commit": commit[:8], "solver": solver})
        row |= {"ranks": ranks, heading(series): "failed" if value is None else f"{value:.7g}"}
    return pd.DataFrame(rows.values())
