"""``dolfinx-aa COMMAND``, or ``python -m benchmarks COMMAND`` in a clone.

Commands that launch MPI jobs must not import MPI here.
"""

import argparse
import importlib
import inspect
import sys
from pathlib import Path

from . import registry
from .arguments import at_least, build_parser
from .location import HAS_CLONE, MESHES, PROGRAM

__all__ = ["at_least", "build_parser", "dispatch", "main"]
_EXTRA = {"gmsh", "matplotlib", "pandas", "tqdm"}


def dispatch(given: argparse.Namespace) -> int:
    """Run a command; return the exit status."""
    given.arguments = getattr(given, "arguments", [])
    if given.command in ("history", "regressions") and not HAS_CLONE:
        raise registry.UsageError(
            f"`{given.command}` measures dolfinx_aa's own commits, in a clone of it. "
            "For those of your script, use `track`."
        )
    if given.command == "history":
        from .history import record

        return record(given.range)
    if given.command == "regressions":
        from .regressions import check

        return check(given.base, given.head)
    if given.command == "scaling":
        from .scaling import scaling

        return scaling(given)
    if given.command == "track":
        from .scripts.track import track

        return track(given)
    if given.command == "list":
        for package in ("cases", "methods", "studies"):
            print(f"{package}: {' '.join(registry.collect(package, package.upper()))}")
        return 0
    (_compare if given.command == "compare" else _study)(given)
    return 0


def _compare(given: argparse.Namespace) -> None:
    from .cases import Setup
    from .compare import compare
    from .methods import Settings

    mesh = None
    if given.mesh:
        from .geometries import MeshFile

        if given.resolution:
            raise registry.UsageError("--resolution cannot change a --mesh. Give one of them.")
        mesh = MeshFile(given.mesh, given.facets, given.boundaries)
    elif given.facets or given.boundaries:
        raise registry.UsageError("--facets and --boundaries describe a --mesh. Give that too.")
    setup = Setup(given.size, given.dt, given.resolution, given.steps, mesh=mesh)
    settings = Settings(given.depth, given.linear_solver)
    out = given.out or Path("out", Path(given.case).name.replace(".py", ""))
    compare(given.case, given.methods, setup, settings, out, given.label, given.fields)


def _study(given: argparse.Namespace) -> None:
    from .cases import Setup
    from .report import Report

    study = registry.find("studies", given.name)
    if Setup().comm.size > 1:
        raise registry.UsageError("Studies run on one rank. For more, use compare or scaling.")
    flags = {name: value for name in ("cases", "race") if (value := getattr(given, name))}
    for name in sorted(flags.keys() - inspect.signature(study).parameters.keys()):
        raise registry.UsageError(f"The study {given.name} takes no --{name}.")
    out = given.out or Path("out", f"study-{given.name}")
    study(given.size, Report(out, f"Study: {given.name}"), **flags)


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
        return dispatch(given)
    except (registry.UsageError, OSError) as error:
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


if __name__ == "__main__":
    sys.exit(main())
