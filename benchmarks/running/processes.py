"""Starts the harness in other processes, and launches MPI jobs. Imports no MPI."""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..location import IS_INSTALLED, PACKAGE, ROOT
from ..reports import records

# The working directory leaves the path, as it may hold the user's own modules. A clone goes last
# on it, so that a dolfinx_aa that asv has installed comes first.
_LAUNCH = "import sys; sys.path = [*filter(None, sys.path){}]; from {}.{} import main; main()"


def command(*arguments: object, module: str = "measure") -> list[str]:
    """The command that measures, from any working directory."""
    clone = "" if IS_INSTALLED else f", {str(ROOT)!r}"
    return [sys.executable, "-c", _LAUNCH.format(clone, PACKAGE, module), *map(str, arguments)]


def serial_environment() -> dict[str, str]:
    """This process's, without what would tie a new one to its MPI job."""
    return {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI"))}


def measured(*arguments: object, **environment: str) -> dict[str, Any]:
    """Run one serial measurement."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "record.json")
        run = subprocess.run(
            command(*arguments, "--out", path),
            env=serial_environment() | environment,
            capture_output=True,
            text=True,
        )
        if run.returncode:
            raise RuntimeError(f"Measuring {arguments} failed:\n{run.stderr[-2000:]}")
        return records.read(path)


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
