"""Loads a case from the user's own file."""

import functools
import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..location import INSTALLED_MESHES, INSTALLED_NAME, IS_INSTALLED, MESHES, PACKAGE


def builder(path: Path, name: str) -> Any:
    """The entry of the file's ``CASES`` with this name; with no name, its only one."""
    cases = _cases(path.resolve())
    if name in cases or (not name and len(cases) == 1):
        return cases[name or next(iter(cases))]
    raise UsageError(f"Name one of the cases in {path}, as {path}:NAME. It has {', '.join(cases)}.")


def blame(error: Exception, path: Path | None) -> str:
    """An error, with the last line of the user's file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f.lineno for f in frames if path and Path(f.filename) == path.resolve()]
    return f"{type(error).__name__}: {error}" + (f" (line {lines[-1]})" if lines else "")


@functools.cache
def _cases(path: Path) -> dict[str, Any]:
    from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

    if b"CASES" not in path.read_bytes():  # so that a whole simulation is not run by mistake
        raise UsageError(
            f"{path.name} has no CASES, the dictionary of its cases. To compare the solvers on a "
            f"script, run: python -m dolfinx_aa --compare {path.name}"
        )
    if not IS_INSTALLED:
        _answer_to_the_installed_names()
    spec = importlib.util.spec_from_file_location(f"_cases_in_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise UsageError(f"Cannot load {path.name}: {blame(error, path)}") from error
    cases = getattr(module, "CASES", None)
    if not (isinstance(cases, dict) and cases and all(map(callable, cases.values()))):
        raise UsageError(
            f"CASES in {path.name} must map names to functions from a Setup to a Case."
        )
    return {str(name): build for name, build in cases.items()}


def _answer_to_the_installed_names() -> None:
    """So that one file serves both a clone and an installed copy."""
    importlib.import_module(f"{PACKAGE}.cases.parts")
    importlib.import_module(MESHES)
    installed = {PACKAGE: INSTALLED_NAME, MESHES: INSTALLED_MESHES}
    for name, module in list(sys.modules.items()):
        top, dot, rest = name.partition(".")
        if top in installed:
            sys.modules[installed[top] + dot + rest] = module
