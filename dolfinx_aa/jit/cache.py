"""The directory of compiled kernels: private to its user, and safe for concurrent jobs."""

import atexit
import hashlib
import itertools
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

MOST_BYTES = 256e6
"""Room for thousands of kernels. Beyond it, those used longest ago are removed."""

_DIGEST_BYTES = 32


def directory() -> Path:
    """The cache, or a temporary stand-in if it is not ours alone to write."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(os.environ.get("DOLFINX_AA_CACHE_DIR") or Path(root, "dolfinx_aa"))
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError:
        return scratch()
    # Code is loaded from here, so nobody else may be able to put any there.
    return path if status.st_uid == os.getuid() and not status.st_mode & 0o022 else scratch()


@cache
def scratch() -> Path:
    """A private directory that lasts as long as this process."""
    path = tempfile.mkdtemp(prefix="dolfinx_aa-")
    owner = os.getpid()  # a forked child must leave it
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(path, ignore_errors=True))
    return Path(path)


def find(name: str) -> Path | None:
    """The entry of this name, if it is whole. Loading a truncated library would crash."""
    try:
        path = directory() / name
        content = path.read_bytes()
    except OSError:
        return None
    whole = hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]
    return path if whole else None


def store(name: str, content: bytes) -> Path:
    """Write an entry in one atomic step, with its digest at the end, which loaders ignore."""
    try:
        _prune(directory())
        return _write(directory() / name, content)
    except OSError:
        return _write(scratch() / name, content)


def read(path: Path) -> bytes:
    """An entry's content, without its digest."""
    return path.read_bytes()[:-_DIGEST_BYTES]


def _prune(folder: Path) -> None:
    """Remove the entries used longest ago, beyond the size limit. Recent ones may be mapped."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob(40 * "[0-9a-f]" + ".so")]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        sizes = itertools.accumulate(status.st_size for status, _ in entries)
        for (_, path), size in zip(entries, sizes, strict=True):
            if size > MOST_BYTES:
                path.unlink(missing_ok=True)


def _write(path: Path, content: bytes) -> Path:
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content + hashlib.sha256(content).digest())
        if find(path.name) != path:  # over a network, replacing a mapped file crashes its user
            os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    return path
