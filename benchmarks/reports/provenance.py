"""What a measurement was made with: the commit, the versions and the processor."""

import json
import os
import platform
import subprocess
import sys
from contextlib import suppress
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

from ..location import HAS_CLONE, ROOT


def collect(source: Path | None = None) -> dict[str, Any]:
    """Fields for a record. ``commit`` is that of the user's ``source`` file, or else ours."""
    ours = _own_commit()
    return {
        "commit": commit_of(source) if source else ours,
        "harness_commit": ours,
        "versions": _versions(),
        "processor": hardware(),
        "date": datetime.now(timezone.utc).isoformat(timespec="seconds"),
    }


def describe(record: dict[str, Any]) -> str:
    """Those fields in a sentence. Older records lack them."""
    versions = record.get("versions")
    pairs = versions.items() if isinstance(versions, dict) else ()
    software = ", ".join(f"{name} {version}" for name, version in pairs)
    return (
        f"Measured on {record.get('processor') or 'an unrecorded processor'}, "
        f"at commit {record.get('commit') or 'unknown'}, with {software or 'unrecorded versions'}."
    )


def hardware() -> str:
    """The processor's name and the number of cores."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def commit_of(file: Path) -> str | None:
    """The hash, with "-dirty" if tracked files have changed; None if git does not hold ``file``."""

    def git(*words: str) -> str:
        run = subprocess.run(["git", *words], cwd=file.parent, capture_output=True, text=True)
        return run.stdout.strip()

    with suppress(OSError):
        if git("ls-files", "--", file.name):
            return git("describe", "--always", "--dirty", "--abbrev=40", "--exclude=*") or None
    return None


def _own_commit() -> str | None:
    if HAS_CLONE:
        return commit_of(ROOT / "asv.conf.json")
    with suppress(metadata.PackageNotFoundError):  # pip notes the commit of a git URL
        origin = json.loads(
            metadata.distribution("dolfinx_aa").read_text("direct_url.json") or "{}"
        )
        return origin.get("vcs_info", {}).get("commit_id")
    return None


def _versions() -> dict[str, str]:
    """Of what this process has loaded, so that asking starts no MPI."""
    found = {"python": platform.python_version()}
    for name in ("dolfinx_aa", "dolfinx", "numpy"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = version
    if petsc := sys.modules.get("petsc4py.PETSc"):
        found["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    if mpi := sys.modules.get("mpi4py.MPI"):
        vendor, numbers = mpi.get_vendor()
        found["mpi"] = f"{vendor} {'.'.join(map(str, numbers))}"
    return found
