"""Starts `benchmarks.measure` in another process, and reads its records. Imports no MPI."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.registry import UsageError

FORMAT = 1
ROOT = Path(__file__).resolve().parents[1]
# The checkout goes last on the path, so that a dolfinx_aa that asv has installed comes first.
_LAUNCH = "import sys; sys.path.append(sys.argv.pop(1)); from benchmarks.{} import main; main()"
_REQUIRED = {"case": str, "method": str, "ranks": int, "converged": bool}


def command(*arguments: object, module: str = "measure") -> list[str]:
    """The command that measures, from any working directory."""
    return [sys.executable, "-P", "-c", _LAUNCH.format(module), str(ROOT), *map(str, arguments)]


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
        return read(path)


def read(path: Path) -> dict[str, Any]:
    """One stored record."""
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise UsageError(f"{path} is not a whole record ({error}). Run that job again.") from error
    if not isinstance(record, dict) or any(
        not isinstance(record.get(k), t) for k, t in _REQUIRED.items()
    ):
        raise UsageError(f"{path} is not a benchmark record. Move it out of the folder.")
    if record.get("format") != FORMAT:
        raise UsageError(
            f"{path} has format {record.get('format')}, not {FORMAT}. Update this checkout."
        )
    return record
