"""How much memory this process can still take without being killed for it."""

import ctypes
import math
from contextlib import suppress
from pathlib import Path

# For cgroups v2 and v1: the folder, the limit, the use, and the part of that which can be dropped.
_CGROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_bytes(root: Path = Path("/")) -> float:
    """The least that the machine and each cgroup around the process has free; inf if unknown."""
    free = [math.inf]
    with suppress(OSError, ValueError):
        free.append(1024 * _field(root / "proc/meminfo", "MemAvailable:"))
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for name in _CGROUPS.keys() & controllers.split(","):
                mount, *files = _CGROUPS[name]
                group = Path(path.lstrip("/"))
                folders = (root / "sys/fs/cgroup" / mount / g for g in (group, *group.parents))
                free += (_headroom(folder, *files) for folder in folders)
    return min(free)


def give_back() -> None:
    """Return freed pages to the system. The C library keeps them, in holes too small to reuse."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _headroom(folder: Path, limit: str, use: str, cached: str) -> float:
    try:
        allowed, used = (int((folder / name).read_text()) for name in (limit, use))
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return math.inf
    with suppress(OSError, ValueError):
        used -= _field(folder / "memory.stat", cached)
    return allowed - used


def _field(file: Path, name: str) -> int:
    words = file.read_text().split()
    return int(words[words.index(name) + 1])
