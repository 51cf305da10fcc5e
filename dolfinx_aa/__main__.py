"""``python -m dolfinx_aa [--prepare | --compare ...] (script.py | -m module)``."""

import argparse
import importlib
import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path
from time import perf_counter

_OUTPUTS = "--json", "--report"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m dolfinx_aa",
        usage="%(prog)s [--prepare | --compare] [--json FILE] [--report FILE] "
        "(script.py | -m module) [args]",
        description="Run a DOLFINx script with its Newton solver swapped for dolfinx_aa.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--prepare",
        action="store_true",
        help="run it and build every kernel that it needs, so that later runs find them cached",
    )
    parser.add_argument(
        "--compare",
        action="store_true",
        help="run both solvers at every solve, keep Newton's answer, and say whether to switch",
    )
    parser.add_argument("--json", metavar="FILE", help="compare, and write the findings as JSON")
    parser.add_argument("--report", metavar="FILE", help="compare, and write them as an HTML page")
    parser.add_argument(
        "-m",
        dest="is_module",
        action="store_true",
        help="run a module or a package, such as pytest",
    )
    parser.add_argument("script", help="what to run; all that follows is passed to it")
    return parser


def _own_words(words: list[str]) -> int:
    """How many are ours, so that argparse never reads or drops one of the script's arguments."""
    for index, word in enumerate(words):
        if not word.startswith("-") and (index == 0 or words[index - 1] not in _OUTPUTS):
            return index + 1
    return len(words)


def _source_of(module: str) -> Path | None:
    """The file that ``python -m`` would run. No package is imported before Newton is swapped."""
    first, *rest = module.split(".")
    try:
        spec = importlib.util.find_spec(first)
    except (ImportError, ValueError):
        return None
    while spec is not None and (rest or spec.submodule_search_locations is not None):
        folders = list(spec.submodule_search_locations or ())
        spec = importlib.machinery.PathFinder.find_spec(
            rest.pop(0) if rest else "__main__", folders
        )
    return None if spec is None else Path(spec.origin or module)


def _output(parser: argparse.ArgumentParser, flag: str, name: str | None) -> Path | None:
    """Checked before a long run, and absolute, since the script may change folder."""
    if name is None:
        return None
    path = Path(name).resolve()
    if path.suffix == ".py":
        parser.error(f"{flag} would write over {name!r}: give it a file name before the script")
    if path.is_dir():
        parser.error(f"{flag} needs a file, and {name!r} is a folder")
    if not (path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)):
        parser.error(f"{flag} cannot write {name!r}: choose a folder that exists and is writable")
    return path


def main() -> None:
    """Parse the command line and run the script."""
    parser, words = _parser(), sys.argv[1:]
    ours = _own_words(words)
    options = parser.parse_args(words[:ours])
    target, is_module = options.script, options.is_module
    outputs = [_output(parser, flag, getattr(options, flag[2:])) for flag in _OUTPUTS]
    if options.prepare and (options.compare or any(outputs)):
        parser.error("--prepare compares nothing: leave out --compare, --json and --report")
    source = _source_of(target) if is_module else Path(target)
    if source is None:
        parser.error(f"there is no module {target!r} to run; a package needs a __main__.py")
    if not (is_module or source.is_file()):
        parser.error(f"there is no script {target!r}")
    files = [source.resolve(), *filter(None, outputs)]
    if len(set(files)) < len(files):
        parser.error("the script, --json and --report each need a file of their own")
    argv, sys.argv = sys.argv, [target, *words[ours:]]
    try:
        start_up = _import_dolfinx(source)
        from dolfinx_aa.tools import runner

        if options.prepare:
            runner.run_preparing(target, is_module)
        elif options.compare or any(outputs):
            runner.run_trial(target, is_module, start_up, *outputs)
        else:
            runner.run_swapped(target, is_module)
    finally:
        sys.argv = argv  # the process may live on, as under IPython's %run


def _import_dolfinx(source: Path) -> float:
    began = perf_counter()
    try:
        if source.is_file() and b"petsc4py.init(" in source.read_bytes():
            # PETSc is about to start, before the script can hand it the command line.
            importlib.import_module("mpi4py.MPI")
            importlib.import_module("petsc4py").init(sys.argv)
        importlib.import_module("dolfinx_aa.compat")
    except ImportError as error:
        sys.exit(str(error))
    return perf_counter() - began


if __name__ == "__main__":
    main()
