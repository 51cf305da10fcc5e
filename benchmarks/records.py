"""Starts `measure` in another process, and reads its records. Imports no MPI."""

import json
import os
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

from .folder import ResultFolder
from .location import IS_INSTALLED, PACKAGE, ROOT
from .registry import UsageError

FORMAT = 1
# The working directory leaves the path, as it may hold the user's own modules. A clone goes last
# on it, so that a dolfinx_aa that asv has installed comes first.
_LAUNCH = "import sys; sys.path = [*filter(None, sys.path){}]; from {}.{} import main; main()"
_REQUIRED = {"case": str, "method": str, "ranks": int, "converged": bool}
_MEASURED = ("seconds", "unknowns")


def command(*arguments: object, module: str = "measure") -> list[str]:
    """The command that measures, from any working directory."""
    clone = "" if IS_INSTALLED else f", {str(ROOT)!r}"
    return [sys.executable, "-c", _LAUNCH.format(clone, PACKAGE, module), *map(str, arguments)]


def failed(case: str, method: str, ranks: int, note: str) -> dict[str, Any]:
    """The record of a run that gave no result."""
    record = {"format": FORMAT, "case": case, "method": method, "ranks": ranks}
    return record | {"converged": False, "note": note}


def make_room(path: Path) -> None:
    """Set an earlier record aside, as when a job is submitted twice."""
    folder = path.parent.parent if path.parent.name == "runs" else path.parent
    ResultFolder(folder).claim(str(path.relative_to(folder)))


def write(path: Path, record: dict[str, Any]) -> None:
    """In one step, since several ranks may report a failure at once."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}.part")
    partial.write_text(json.dumps(record))
    partial.replace(path)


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
            f"{path} has format {record.get('format')}, not {FORMAT}. Update dolfinx_aa."
        )
    for name in _MEASURED if record["converged"] else ():
        if not (isinstance(record.get(name), int | float) and record[name] > 0):
            raise UsageError(f"{path} has no valid {name!r}. Run that job again.")
    return record
