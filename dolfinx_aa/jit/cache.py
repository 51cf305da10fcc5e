"""The folder of compiled kernels: private to its user, and safe for concurrent jobs."""

import hashlib
import itertools
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

MOST_BYTES = 256e6
"""Room for thousands of kernels. Beyond it, the entries used longest ago are removed."""

_DIGEST_BYTES = 32
_NAME_DIGITS = 40
_BLOCK_BYTES = 4096  # what even the smallest file takes


def name_of(*parts: str) -> str:
    """The name, without a suffix, of the entry that these determine."""
    text = "\0".join(parts).encode(errors="replace")
    return hashlib.sha256(text).hexdigest()[:_NAME_DIGITS]


def location() -> Path:
    """Where the cache is to be. A relative path is fixed when it is first used."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return _absolute(os.environ.get("DOLFINX_AA_CACHE_DIR") or os.path.join(root, "dolfinx_aa"))


def directory() -> Path:
    """The cache, which is made if it is missing.

    Raises:
        OSError: It cannot be made. Or others could put code there for this user to load.
    """
    path = location()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if status.st_uid != os.getuid():
        raise PermissionError("it belongs to another user")
    if status.st_mode & 0o022:
        raise PermissionError("others can write to it, until `chmod go-w` is run on it")
    return path


def trouble() -> str | None:
    """Why nothing can be stored, if that is so."""
    try:
        with tempfile.TemporaryFile(dir=directory()):
            return None
    except OSError as error:
        return complaint(error)


def complaint(error: OSError) -> str:
    """The cause of a failure to store, and its remedy."""
    return (
        f"the cache folder {location()} cannot be used ({error.strerror or error}). "
        "Set DOLFINX_AA_CACHE_DIR to a folder of your own"
    )


def find(name: str) -> bytes | None:
    """The entry of this name, if it is whole. Loading a truncated library would crash."""
    try:
        stored = (directory() / name).read_bytes()
    except OSError:
        return None
    content, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def store(name: str, content: bytes, replaces: bool = False) -> Path:
    """Write an entry in one atomic step, with its digest at the end, which loaders ignore.

    One that is there already stays, unless this ``replaces`` it: over a network, replacing a
    mapped file crashes its user.

    Raises:
        OSError: It cannot be written.
    """
    folder = directory()
    prune(folder)
    descriptor, temporary = tempfile.mkstemp(dir=folder, suffix=".part")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content + hashlib.sha256(content).digest())
        if replaces or find(name) is None:
            os.replace(temporary, folder / name)
    finally:
        Path(temporary).unlink(missing_ok=True)
    return folder / name


def prune(folder: Path) -> None:
    """Remove the entries used longest ago, beyond the size limit. Recent ones may be mapped."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob(_NAME_DIGITS * "[0-9a-f]" + ".*")]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        sizes = itertools.accumulate(max(status.st_size, _BLOCK_BYTES) for status, _ in entries)
        for (_, path), size in zip(entries, sizes, strict=True):
            if size > MOST_BYTES:
                path.unlink(missing_ok=True)


@cache
def _absolute(path: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))
