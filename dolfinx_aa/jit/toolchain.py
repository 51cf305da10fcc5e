"""Runs the machine's C compiler on one source, for this processor and within a time limit."""

import json
import os
import re
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from dolfinx_aa.jit import Unsupported, prebuilt

MOST_SECONDS = 10
"""Of processor time for one library. Not the clock's, so that a busy machine refuses no more."""

_HUNG_SECONDS = 300
_TARGETS = ("-march=native -DUSE_LIBMVEC -lmvec", "-march=native", "-mcpu=native", "")
_PROBE = "void probe(vd* x) { *x = v_pow(v_exp(v_log(*x)), v_sin(v_cos(v_sqrt(*x)))); }"
_VECTOR_MATH = re.compile(r"\bv_(exp|log|sinh?|cosh?|tanh|pow|pow_uniform)\(")


class CompilerError(Exception):
    """The compiler has failed, for a reason that may be gone in the next run."""


@cache
def version(command: str) -> str | None:
    """What a compiler says of itself; None if it cannot be run."""
    try:
        run = subprocess.run(
            [*shlex.split(command), "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            timeout=_HUNG_SECONDS,
            env=os.environ | {"LC_ALL": "C"},
        )
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
    return run.stdout.decode(errors="replace")


def build(command: str, source: str) -> bytes:
    """The shared library of a source, which follows simd.h.

    Raises:
        Unsupported: It takes too long.
        CompilerError: It fails.
    """
    target, refusal = best_target(command)
    # The library carries the reason for a step down, so that a cached one still gives it.
    source += f"\nconst int64_t wants_vector_math = {int(bool(_VECTOR_MATH.search(source)))};\n"
    source += f"const char* native_refusal = {json.dumps(refusal)};\n"
    return _run(command, target, source)


def best_target(command: str) -> tuple[str, str]:
    """The best flags that a compiler takes and, if it knows no native ones, its complaint.

    Raises:
        CompilerError: It takes none.
    """
    target, errors = _probe(command)
    if target is None:
        raise CompilerError(f"no usable C compiler ({errors[-1]}); set CC to GCC or Clang")
    return target, "" if target else f"-march=native: {errors[1]}"


@cache
def _probe(command: str) -> tuple[str | None, list[str]]:
    errors: list[str] = []
    for target in _TARGETS:
        try:
            _run(command, target, _PROBE)
            return target, errors
        except (CompilerError, Unsupported) as error:
            errors.append(str(error))
    return None, errors


def _run(command: str, target: str, source: str) -> bytes:
    # The shell's limits reach the compiler's own children, which do the work.
    limited = "/bin/sh", "-c", f'ulimit -c 0; ulimit -S -t {MOST_SECONDS}; exec "$@"', "sh"
    before = _seconds_of_children()
    try:
        with tempfile.TemporaryDirectory(prefix="dolfinx_aa-") as folder:
            c_file, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
            c_file.write_text(prebuilt.text("jit/simd.h") + source, encoding="utf-8")
            flags = *prebuilt.FLAGS.split(), str(c_file), "-o", str(library), *target.split(), "-lm"
            run = subprocess.run(
                [*limited, *shlex.split(command), *flags],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_HUNG_SECONDS,
                env=os.environ | {"TMPDIR": folder},  # a compiler that is stopped leaves its files
            )
            if run.returncode == 0:
                return library.read_bytes()
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        raise CompilerError(f"{command} failed: {error}") from error
    if _seconds_of_children() - before > 0.9 * MOST_SECONDS:
        raise Unsupported(f"its kernel takes the C compiler more than {MOST_SECONDS} s")
    raise CompilerError(f"{command} failed: {_first_error(run.stderr.decode(errors='replace'))}")


def _seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _first_error(output: str) -> str:
    found = re.search(r"error: (.*)", output)
    return re.sub(r"[^ -~]+", " ", found[1] if found else output).strip()[:200]
