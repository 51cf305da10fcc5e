"""Compiles generated C, once for each kind of processor in a job, and loads it."""

import ctypes
import hashlib
import json
import os
import platform
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache as memoise
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, cache, schedule

_SOURCES = Path(__file__).parent

# No fast-math: NaN and infinity must propagate, and it would switch off denormals on loading.
_FLAGS = (
    "-O2 -funroll-loops -fPIC -shared -w -fno-math-errno -ffp-contract=fast -fno-tree-vectorize"
)
_ATTEMPTS = ("-march=native -DUSE_LIBMVEC -lmvec", "-march=native", "-mcpu=native", "")
_VECTOR_MATH = re.compile(r"\bv_(exp|log|sinh?|cosh?|tanh|pow|pow_uniform)\(")
_REFUSAL = b"unsupported: "

_loaded: dict[str, ctypes.CDLL] = {}
_failed_commands: set[str] = set()
_waits: list[float] = []


class _Build(NamedTuple):
    """A cache entry, or else what went wrong."""

    content: bytes = b""
    problem: str | None = None
    is_compilers_fault: bool = False


def has_failed() -> bool:
    """Whether the C compiler has been found unusable."""
    return _command() in _failed_commands


def seconds_waited() -> float:
    """The time that this process has spent waiting for code to be generated and compiled."""
    return sum(_waits)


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
    command = _command()
    parts = identity, command, _generator_digest(), processor()
    name = hashlib.sha256("\0".join(parts).encode()).hexdigest()[:40] + ".so"
    path = None if name in _loaded else cache.find(name)
    missing = name not in _loaded and path is None
    problem, is_compilers_fault = None, False
    if ranks.any(missing):
        if waiting := schedule.active():
            waiting.admit(name, missing, partial(_build_and_store, name, command, generate))
        began, wanted = perf_counter(), _share(ranks, name if missing else None)
        builder = missing and wanted.index(name) == ranks.rank
        built = _share(ranks, _build(command, generate) if builder else None)
        _waits.append(perf_counter() - began)
        if waiting:
            waiting.book_wait(_waits[-1])
        if missing:
            content, problem, is_compilers_fault = built[wanted.index(name)]
            try:
                path = None if problem else cache.store(name, content)
            except OSError as error:
                problem = f"the kernel cannot be stored ({error})"
    if path is not None:
        problem = _open(name, path)
    if problem := ranks.first(problem):
        if ranks.any(is_compilers_fault) and ranks.any(not has_failed()):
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
def processor() -> str:
    """What native code depends on: the instruction set and the C library."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(8192).split("\n\n")[0].splitlines()
        model = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))]
    except OSError:
        model = [platform.node()]
    return " ".join([platform.machine(), *platform.libc_ver(), *model])


@memoise
def _generator_digest() -> str:
    folders = _SOURCES, _SOURCES.with_name("codegen")
    files = sorted(p for f in folders for p in f.iterdir() if p.suffix in (".py", ".h", ".c"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _command() -> str:
    return os.environ.get("DOLFINX_AA_CC") or os.environ.get("CC") or "cc"


def _share(ranks: Collective, value: object) -> list:
    return [value] if ranks.size == 1 else ranks.comm.allgather(value)


def _build(command: str, generate: Callable[[], str]) -> _Build:
    try:
        source = generate()
    except Unsupported as refusal:  # kept, since finding this out again can take a second
        return _Build(_REFUSAL + str(refusal).encode())
    except Exception as error:  # only this rank is here, and the others wait for its answer
        return _Build(problem=f"its code could not be generated ({error!r})")
    try:
        return _Build(_compile(command, source))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        problem = f"no usable C compiler ({error}); set CC to GCC or Clang"
        return _Build(problem=problem, is_compilers_fault=True)


def _build_and_store(name: str, command: str, generate: Callable[[], str]) -> None:
    if cache.find(name) is None:  # another job may have been quicker
        build = _build(command, generate)
        if build.problem is None:
            cache.store(name, build.content)


def _compile(command: str, source: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        c_file, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        text = (_SOURCES / "simd.h").read_text() + source
        text += f"\nconst int64_t wants_vector_math = {int(bool(_VECTOR_MATH.search(source)))};\n"
        errors: list[str] = []
        for attempt in _ATTEMPTS:
            # The library carries the reason for a step down, so that a cached one still gives it.
            refusal = json.dumps("" if attempt else f"-march=native failed: {errors[1]}")
            c_file.write_text(f"{text}const char* native_refusal = {refusal};\n", encoding="utf-8")
            arguments = [*_FLAGS.split(), str(c_file), "-o", str(library), *attempt.split(), "-lm"]
            run = subprocess.run(
                [*shlex.split(command), *arguments], capture_output=True, text=True, timeout=300
            )
            if run.returncode == 0:
                return library.read_bytes()
            errors.append(_first_error(run.stderr))
    raise subprocess.SubprocessError(f"{command} failed: {errors[-1]}")


def _first_error(output: str) -> str:
    found = re.search(r"error: (.*)", output)
    return re.sub(r"[^ -~]+", " ", found[1] if found else output).strip()[:200]


def _open(name: str, path: Path) -> str | None:
    try:
        content = cache.read(path)
        if content.startswith(_REFUSAL):
            return content.removeprefix(_REFUSAL).decode()
        _loaded[name] = ctypes.CDLL(str(path))
    except OSError as error:
        return f"the compiled kernel cannot be loaded ({error})"
    return None
