"""The baselines' records in the large study, kept with the machine that they were measured on."""

import inspect
import json
import os
import zlib
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..reports import provenance
from ..running import processes, registry
from . import winners


def measured(case: str, method: str, size: str) -> dict[str, Any]:
    """A record of `measure`, made now unless this machine has one of the same case and settings."""
    path = _folder() / f"{case}-{size}-{method}.json"
    conditions = _conditions(case, method, size)
    if path.exists():
        try:
            stored = json.loads(path.read_text())
            if stored["conditions"] == conditions:
                return stored["record"]
        except (ValueError, KeyError, TypeError) as error:
            raise UsageError(f"{path} is not a baseline ({error!r}). Delete it.") from error
    record = processes.measured(case, method, "--size", size, "--warm-steps", 0, "--details")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.part")
    partial.write_text(json.dumps({"conditions": conditions, "record": record}))
    partial.replace(path)
    return record


def _folder() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("BENCHMARK_BASELINES") or Path(cache, "dolfinx_aa_baselines"))


def _conditions(case: str, method: str, size: str) -> dict[str, Any]:
    source = inspect.getsource(registry.find("cases", case))
    versions = provenance.collect()["versions"]
    return {
        "processor": provenance.hardware(),
        "versions": [versions[name] for name in ("dolfinx", "petsc")],
        "source": zlib.crc32(source.encode()),
        "tuning": str(winners.likely(case, size)) if method == "expert" else "",
    }
