"""The JSON record of one run."""

import json
import uuid
from pathlib import Path
from typing import Any

from ..errors import UsageError
from .folder import ResultFolder

FORMAT = 1
_REQUIRED = {"case": str, "method": str, "ranks": int, "converged": bool}
_MEASURED = ("seconds", "unknowns")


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
