"""Starts the command that the arguments name.

A command is imported only when it runs: a process that has started MPI cannot launch MPI jobs.
"""

import argparse
import importlib
import sys

from ..errors import UsageError
from ..location import HAS_CLONE, MESHES, PROGRAM
from ..running import registry
from .arguments import build_parser

_EXTRA = {"gmsh", "matplotlib", "pandas", "tqdm"}


def main() -> int:
    """Parse the command line and run it."""
    parser, words, passed_on = build_parser(), sys.argv[1:], []
    if words[:1] in (["scaling"], ["track"]) and "--" in words:
        words, passed_on = words[: words.index("--")], words[words.index("--") + 1 :]
    try:
        if words[:1] == ["mesh"]:
            importlib.import_module(f"{MESHES}.__main__").main(words[1:], f"{PROGRAM} mesh")
            return 0
        given, unknown = parser.parse_known_args(words)
        if unknown:
            hint = ". A script's own go last, after --" * (given.command in ("scaling", "track"))
            parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        given.arguments = passed_on
        return _dispatch(given)
    except (UsageError, OSError) as error:
        parser.error(str(error))
    except ModuleNotFoundError as error:
        if error.name in _EXTRA:
            parser.error(f"{error}. Install dolfinx_aa with its extra, as '.[benchmarks]'.")
        if error.name in ("mpi4py", "dolfinx", "petsc4py"):
            parser.error(f"{error}. Activate an environment that has DOLFINx.")
        raise
    except KeyboardInterrupt:
        print("\nInterrupted. The rows that finished have been kept.", file=sys.stderr)
        return 130


def _dispatch(given: argparse.Namespace) -> int:
    """Run a command; return the exit status."""
    if given.command in ("history", "regressions") and not HAS_CLONE:
        raise UsageError(
            f"`{given.command}` measures dolfinx_aa's own commits, in a clone of it. "
            "For those of your script, use `track`."
        )
    match given.command:
        case "history":
            from ..commands.history import record

            return record(given.range)
        case "regressions":
            from ..commands.regressions import check

            return check(given.base, given.head)
        case "scaling":
            from ..commands.scaling import scaling

            return scaling(given)
        case "track":
            from ..scripts.track import track

            return track(given)
        case "compare":
            from ..commands.compare import compare

            compare(given)
        case "study":
            from ..commands.study import study

            study(given)
        case "list":
            for package in ("cases", "methods", "studies"):
                print(f"{package}: {' '.join(registry.collect(package, package.upper()))}")
    return 0
