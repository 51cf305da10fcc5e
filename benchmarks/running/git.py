"""Runs git."""

import subprocess
from pathlib import Path

from ..errors import UsageError
from ..location import ROOT


def git(*arguments: str, folder: Path = ROOT) -> str:
    """Git's output."""
    run = subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True)
    if run.returncode:
        raise UsageError(f"git {' '.join(arguments)} failed: {run.stderr.strip()}")
    return run.stdout.strip()
