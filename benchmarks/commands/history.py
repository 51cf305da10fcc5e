"""``make history``: installs and measures each commit with asv, then publishes the site."""

import importlib.metadata
import json
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

from ..errors import UsageError
from ..location import ROOT
from ..running.asv import asv, measure_here
from ..running.git import git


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
