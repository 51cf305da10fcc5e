"""The finalists of past races, by case and size, in winners.json."""

import json
import os
from pathlib import Path

from benchmarks.methods import Tuning
from benchmarks.registry import UsageError


def remembered(case: str, size: str) -> list[Tuning]:
    """The quickest first; none if the case has not been raced."""
    return _read().get(f"{case}/{size}", [])


def likely(case: str, size: str) -> Tuning | None:
    """The winner at this size or, failing that, at full size."""
    return next(iter(remembered(case, size) or remembered(case, "full")), None)


def remember(case: str, size: str, finalists: list[Tuning]) -> None:
    """Replace the case's entry."""
    entries = _read() | {f"{case}/{size}": finalists}
    blocks = [
        f" {json.dumps(key)}: [\n"
        + ",\n".join(f"  {json.dumps(tuning._asdict())}" for tuning in entries[key])
        + "\n ]"
        for key in sorted(entries)
    ]
    partial = _path().with_suffix(f".{os.getpid()}.part")
    partial.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
    partial.replace(_path())


def _path() -> Path:
    return Path(os.environ.get("BENCHMARK_WINNERS") or Path(__file__).with_suffix(".json"))


def _read() -> dict[str, list[Tuning]]:
    if not _path().exists():
        return {}
    try:
        stored = json.loads(_path().read_text())
        return {key: [Tuning(**each) for each in entry] for key, entry in stored.items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise UsageError(
            f"{_path()} does not list winners ({error}). Restore it, or delete it to race again."
        ) from error
