"""The finalists of past races, by case and size, in winners.json."""

import json
import os
from pathlib import Path

from ..errors import UsageError
from ..location import HAS_CLONE
from ..methods import Tuning

_SHIPPED = Path(__file__).parents[1] / "winners.json"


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
    _path().parent.mkdir(parents=True, exist_ok=True)
    partial = _path().with_suffix(f".{os.getpid()}.part")
    partial.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
    partial.replace(_path())


def _path() -> Path:
    """An installed copy is not written to: its races are kept in the user's cache folder."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    default = _SHIPPED if HAS_CLONE else cache / "dolfinx_aa_winners.json"
    return Path(os.environ.get("BENCHMARK_WINNERS") or default)


def _read() -> dict[str, list[Tuning]]:
    path = _path() if _path().exists() or os.environ.get("BENCHMARK_WINNERS") else _SHIPPED
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_text())
        return {key: [Tuning(**each) for each in entry] for key, entry in stored.items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise UsageError(
            f"{path} does not list winners ({error}). Restore it, or delete it to race again."
        ) from error
