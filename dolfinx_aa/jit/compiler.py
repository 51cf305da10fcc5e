"""Compiles generated C, once for each kind of processor in a job, and loads it."""

import ctypes
import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache as memoise
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, cache, schedule, toolchain
from dolfinx_aa.jit.prebuilt import PACKAGE, compiler_command
from dolfinx_aa.machine import processor

_REFUSAL = b"unsupported: "

_loaded: dict[str, ctypes.CDLL] = {}
_failed_commands: set[str] = set()
_unusable_caches: set[Path] = set()
_waits: list[float] = []


class _Build(NamedTuple):
    """A cache entry, or else what went wrong."""

    content: bytes = b""
    problem: str | None = None
    is_compilers_fault: bool = False


def has_failed() -> bool:
    """Whether the C compiler has been found unusable."""
    return compiler_command() in _failed_commands


def seconds_waited() -> float:
    """The time that this process has spent waiting for code to be generated and compiled."""
    return sum(_waits)


def libraries_loaded() -> int:
    """How many this process has taken from the cache or the compiler."""
    return len(_loaded)


def load(ranks: Collective, identity: str, generate: Callable[[], str]) -> ctypes.CDLL:
    """The library built from ``generate()``, which is called only if it is not cached. Collective.

    Args:
        ranks: The ranks that need it.
        identity: Text that determines the source.
        generate: Writes the source. It must be picklable.

    Raises:
        Unsupported: On all ranks, if it cannot be generated, compiled or loaded on one.
        Deferred: On all ranks, if the running solve's schedule puts it off.
    """
    command = compiler_command()
    version = ranks.first(_version(command) if ranks.rank == 0 else None) or ""
    name = cache.name_of(identity, command, version, _generator_digest(), processor()) + ".so"
    content = None if name in _loaded else cache.find(name)
    missing = name not in _loaded and content is None
    built, is_stored = _Build(content or b""), True
    if ranks.any(missing):
        is_kept = not _warn_of_cache(ranks, cache.trouble())
        if waiting := schedule.active():
            job = partial(_build_and_store, name, command, generate) if is_kept else None
            waiting.admit(name, missing, job)
        new = _build_together(ranks, name if missing else None, command, generate)
        built, complaint = new or built, None
        try:
            if new and not new.problem:
                _store(name, command, new.content)
        except OSError as error:
            complaint, is_stored = cache.complaint(error), False
        _warn_of_cache(ranks, complaint)
    problem = built.problem
    if not (problem or name in _loaded):
        problem = _open(name, built.content, is_stored)
    if problem := ranks.first(problem):
        if ranks.any(built.is_compilers_fault) and ranks.any(not has_failed()):
            _failed_commands.add(command)
            ranks.warn(f"dolfinx_aa runs slowly: {problem}.", RuntimeWarning, once=True)
        raise Unsupported(problem)
    return _loaded[name]


def shortfalls(library: ctypes.CDLL) -> list[str]:
    """What the compiler could not give this library, that would have made it faster."""
    found = []
    if refusal := ctypes.c_char_p.in_dll(library, "native_refusal").value:
        found.append(f"kernels use only the baseline instruction set ({refusal.decode()})")
    wants, has = (
        ctypes.c_int64.in_dll(library, f"{v}_vector_math").value for v in ("wants", "has")
    )
    if wants and not has:
        found.append("exp, log, sin, cos and pow are not vectorised (that needs AVX2 and libmvec)")
    return found


@memoise
def _generator_digest() -> str:
    folders = PACKAGE / "jit", PACKAGE / "codegen"
    files = sorted(p for f in folders for p in f.iterdir() if p.suffix in (".py", ".h", ".c"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _version(command: str) -> str:
    """A node with no compiler takes that of the last build, and so finds what was built for it."""
    return toolchain.version(command) or (cache.find(_version_entry(command)) or b"").decode()


def _version_entry(command: str) -> str:
    return cache.name_of(command, processor()) + ".version"


def _store(name: str, command: str, content: bytes) -> None:
    cache.store(name, content)
    if version := toolchain.version(command):
        with suppress(OSError):
            cache.store(_version_entry(command), version.encode(), replaces=True)


def _warn_of_cache(ranks: Collective, complaint: str | None) -> bool:
    """Say once that the cache cannot be used, if some rank has a complaint. Whether one has."""
    complaint = ranks.first(complaint)
    if complaint and ranks.any(cache.location() not in _unusable_caches):
        _unusable_caches.add(cache.location())
        ranks.warn(f"dolfinx_aa keeps no compiled code: {complaint}.", RuntimeWarning, once=True)
    return bool(complaint)


def _build_together(
    ranks: Collective, name: str | None, command: str, generate: Callable[[], str]
) -> _Build | None:
    """The first rank that lacks a name builds it for all that do."""
    began, wanted = perf_counter(), _share(ranks, name)
    is_builder = name is not None and wanted.index(name) == ranks.rank
    built = _share(ranks, _build(command, generate) if is_builder else None)
    _waits.append(perf_counter() - began)
    if waiting := schedule.active():
        waiting.book_wait(_waits[-1])
    return None if name is None else built[wanted.index(name)]


def _share(ranks: Collective, value: object) -> list:
    return [value] if ranks.size == 1 else ranks.comm.allgather(value)


def _build(command: str, generate: Callable[[], str]) -> _Build:
    try:
        toolchain.best_target(command)  # with no compiler, generating would be wasted
        return _Build(toolchain.build(command, generate()))
    except Unsupported as refusal:  # kept, since finding this out again can take seconds
        return _Build(_REFUSAL + str(refusal).encode())
    except toolchain.CompilerError as error:
        return _Build(problem=str(error), is_compilers_fault=True)
    except Exception as error:  # only this rank is here, and the others wait for its answer
        return _Build(problem=f"its code could not be generated ({error!r})")


def _build_and_store(name: str, command: str, generate: Callable[[], str]) -> None:
    if cache.find(name) is None:  # another job may have been quicker
        build = _build(command, generate)
        if build.problem is None:
            _store(name, command, build.content)


def _open(name: str, content: bytes, is_stored: bool) -> str | None:
    if content.startswith(_REFUSAL):
        return content.removeprefix(_REFUSAL).decode()
    try:
        if is_stored:
            _loaded[name] = ctypes.CDLL(str(cache.location() / name))
            return None
        with tempfile.TemporaryDirectory(
            prefix="dolfinx_aa-", ignore_cleanup_errors=True
        ) as folder:
            Path(folder, name).write_bytes(content)
            _loaded[name] = ctypes.CDLL(str(Path(folder, name)))
    except OSError as error:
        return f"the compiled kernel cannot be loaded ({error})"
    return None
