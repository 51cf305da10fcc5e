"""``make history``: installs and measures each commit with asv, then publishes the site."""

import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

from .location import ROOT
from .registry import UsageError


def git(*arguments: str, folder: Path = ROOT) -> str:
    """Git's output."""
    run = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    if run.returncode:
        raise UsageError(f"git {' '.join(arguments)} failed: {run.stderr.strip()}")
    return run.stdout.strip()


def asv(*arguments: str, folder: Path = ROOT, package: Path | None = None) -> int:
    """Run asv with no prompt. ``package`` is a folder that holds the dolfinx_aa to measure."""
    paths = os.pathsep.join(filter(None, [str(package or ""), os.environ.get("PYTHONPATH")]))
    # asv gives the first to a suite, but the processes that a suite starts see only the second.
    names = ("ASV_PYTHONPATH", "PYTHONPATH") if package else ()
    environment = os.environ | dict.fromkeys(names, paths)
    command = [sys.executable, "-m", "asv", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL).returncode


def measure_here(commit: str, folder: Path, package: Path) -> int:
    """Measure with the DOLFINx of this Python, and file the results under ``commit``."""
    asv("machine", "--yes", folder=folder)
    existing = f"--environment=existing:{sys.executable}"
    return asv(
        "run",
        existing,
        "--set-commit-hash",
        commit,
        "--show-stderr",
        folder=folder,
        package=package,
    )


def record(commits: str) -> int:
    """Measure the commits that ``git rev-list`` gives for ``commits``; return the exit status."""
    hashes = git("rev-list", "--first-parent", *commits.split()).split()
    hashes = [h for h in hashes if git("ls-tree", "--name-only", h, "dolfinx_aa")]
    if not hashes:
        raise UsageError(f"No commit in {commits!r} has the package. Try RANGE='-n 5 HEAD'.")
    with tempfile.TemporaryDirectory() as scratch:
        if _uses_wheel():
            listing = Path(scratch, "commits")
            listing.write_text("\n".join(hashes))
            asv("machine", "--yes")
            version = ".".join(platform.python_version_tuple()[:2])
            config = json.loads((ROOT / "asv.conf.json").read_text()) | {"pythons": [version]}
            with tempfile.NamedTemporaryFile("w", dir=ROOT, suffix=".asv.json") as file:
                json.dump(config, file)
                file.flush()
                status = asv(
                    "run",
                    "--config",
                    file.name,
                    "--show-stderr",
                    "--skip-existing-successful",
                    f"HASHFILE:{listing}",
                )
        else:
            status = max(_install_and_measure(commit, Path(scratch, commit)) for commit in hashes)
    if asv("publish"):
        return 1
    print("The site is in .asv/html. To see it: ci/with-env asv preview")
    return status


def _uses_wheel() -> bool:
    """Whether asv can rebuild this stack in an environment of its own."""
    return any(importlib.metadata.distributions(name="dolfinx-solver-real"))


def _install_and_measure(commit: str, target: Path) -> int:
    install = [
        "install",
        "-q",
        "--no-deps",
        "--target",
        str(target),
        f"git+{ROOT.as_uri()}@{commit}",
    ]
    return subprocess.run([sys.executable, "-m", "pip", *install]).returncode or measure_here(
        commit, ROOT, target
    )
