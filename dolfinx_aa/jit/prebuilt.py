"""Builds the package's fixed C for several instruction sets, and finds the best one to load.

setup.py runs this file at install, and ``python dolfinx_aa/jit/prebuilt.py`` builds in a clone.
So it imports only the standard library. A library's name holds a digest of its source, so one
that is out of date is never found.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from concurrent import futures
from functools import cache
from pathlib import Path

LIBRARIES = (
    ("codegen/action.c", "linear/blocks/cell_matrix.c"),
    ("codegen/positions.c",),
    ("codegen/sparse.c", "linear/fused_krylov.c"),
    ("codegen/stand_in.c",),
    ("jit/arrays.h", "linalg/band.c", "nonlinear/batch.c"),
    ("jit/arrays.h", "problem/squares.c"),
    ("linalg/double.h", "linalg/shared.h", "linalg/dense.c", "linalg/factor.c"),
    ("linalg/shared.h", "linalg/fronts.c", "linalg/degree.c", "linalg/pairs.c"),
    ("linalg/single.h", "linalg/shared.h", "linalg/dense.c", "linalg/factor.c"),
)
"""The files of each, as `Native` is given them. Any others are compiled on demand."""

# No fast-math: NaN and infinity must propagate, and it would switch off denormals on loading.
FLAGS = "-O2 -funroll-loops -fPIC -shared -w -fno-math-errno -ffp-contract=fast -fno-tree-vectorize"

PACKAGE = Path(__file__).absolute().parents[1]
FOLDER = PACKAGE / "jit" / "built"

_V3 = "avx2", "fma", "bmi2"
_V4 = *_V3, "avx512f", "avx512bw", "avx512dq", "avx512vl"
_X86_LEVELS = {
    "x86-64-v4": ("skylake-avx512", _V4),
    "x86-64-v3": ("haswell", _V3),
    "x86-64": ("generic", ()),
}


def instruction_sets(machine: str) -> dict[str, tuple[list[str], Collection[str]]]:
    """Those to build for, widest first: the compiler's flags, and the features that each needs.

    None is the building machine's own, as login and compute nodes differ. The features are spelled
    out, since compilers before GCC 11 do not know the levels by name.
    """
    if machine != "x86_64":
        return {machine: ([], ())}  # Arm's baseline has vectors and fused multiply-adds
    return {
        name: (["-march=x86-64", f"-mtune={model}", *(f"-m{each}" for each in needs)], needs)
        for name, (model, needs) in _X86_LEVELS.items()
    }


def compiler_command() -> str:
    """The C compiler that the user has chosen."""
    return os.environ.get("DOLFINX_AA_CC") or os.environ.get("CC") or "cc"


@cache
def text(file: str) -> str:
    """One of the package's files, named from its root."""
    return (PACKAGE / file).read_text(encoding="utf-8")


def source_of(files: tuple[str, ...]) -> str:
    """The C of a library, which follows simd.h."""
    return "".join(map(text, ("jit/buckets.c", *files)))


def candidates(files: tuple[str, ...], features: Collection[str]) -> Iterator[Path]:
    """The builds that a processor with these features can run, best first, if they exist."""
    for name, (flags, needs) in instruction_sets(platform.machine()).items():
        if all(each in features for each in needs):
            yield FOLDER / _file_name(files, name, flags)


def build(folder: Path) -> list[str]:
    """Bring a folder up to date, and say what could not be built."""
    wanted = {
        folder / _file_name(files, name, flags): (files, flags)
        for files in LIBRARIES
        for name, (flags, _) in instruction_sets(platform.machine()).items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    for outdated in set(folder.glob("*.so")) - wanted.keys():
        outdated.unlink(missing_ok=True)
    with futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        jobs = [pool.submit(_compile, path, *wanted[path]) for path in wanted if not path.exists()]
    return sorted({failure for job in jobs if (failure := job.result())})


def build_or_warn(folder: Path) -> None:
    """As `build`. A failure is only reported, since what is missing is compiled on demand."""
    try:
        failures = build(folder)
    except OSError as error:
        failures = [str(error)]
    for failure in failures:
        print(f"dolfinx_aa will compile some of its C on demand: {failure}", file=sys.stderr)


def _file_name(files: tuple[str, ...], instruction_set: str, flags: list[str]) -> str:
    parts = text("jit/simd.h"), source_of(files), FLAGS, *flags
    digest = hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]
    return f"{instruction_set}-{digest}.so"


def _compile(path: Path, files: tuple[str, ...], flags: list[str]) -> str | None:
    # Made beside its place and then moved, so that no process finds half a library.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        c_file, library = Path(folder, "library.c"), Path(folder, "library.so")
        c_file.write_text(text("jit/simd.h") + source_of(files), encoding="utf-8")
        arguments = [*FLAGS.split(), *flags, str(c_file), "-o", str(library), "-lm"]
        try:
            command = [*shlex.split(compiler_command()), *arguments]
            subprocess.run(command, capture_output=True, check=True, text=True, errors="replace")
            library.replace(path)
        except subprocess.CalledProcessError as error:
            return f"{compiler_command()} failed. {error.stderr.strip()[-300:]}"
        except (OSError, ValueError) as error:
            return f"no usable C compiler ({error})"
    return None


if __name__ == "__main__":
    build_or_warn(FOLDER)
