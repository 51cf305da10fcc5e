"""``python -m benchmarks COMMAND``. Commands that launch MPI jobs must not import MPI here."""

import argparse
import inspect
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import registry


def at_least(kind: type, minimum: float) -> Callable[[str], Any]:
    """An argument type."""

    def number(text: str) -> Any:
        if not minimum <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(
                f"must be {'positive' if minimum > 0 else 'at least 0'}, not {text}"
            )
        return value

    return number


def build_parser() -> argparse.ArgumentParser:
    """All commands."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", description="See docs/benchmarks.md."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    compare = commands.add_parser("compare", help="run methods side by side on a case")
    study = commands.add_parser("study", help="run a study")
    scaling = commands.add_parser("scaling", help="run a strong or weak MPI scaling study")
    study.add_argument("name")
    study.add_argument("--cases", nargs="+", help="only these, in `everyday` or `speed`")
    study.add_argument(
        "--race", action="store_true", help="find the expert's settings again, and remember them"
    )
    for command in (compare, scaling):
        command.add_argument("case")
        command.add_argument("--methods", nargs="+")
        command.add_argument("--dt", type=at_least(float, 1e-300))
        command.add_argument(
            "--resolution", type=at_least(float, 1e-3), help="cells a side, or the mesh's factor"
        )
        command.add_argument("--steps", type=at_least(int, 1))
        command.add_argument("--depth", type=at_least(int, 0), default=10)
        command.add_argument("--label", help="the report's title, and the job's name")
    for command in (compare, study, scaling):
        command.add_argument(
            "--size", choices=["small", "full"], default="full" if command is study else "small"
        )
        command.add_argument(
            "--out", type=Path, help="folder for the results; by default, under out/"
        )
    compare.add_argument(
        "--linear-solver", choices=["lu", "schur"], default="lu", help="for P in a flow"
    )
    compare.add_argument("--fields", action="store_true", help="write XDMF files for ParaView")
    scaling.add_argument("--ranks", nargs="+", type=at_least(int, 1), default=[1, 2])
    scaling.add_argument("--weak", action="store_true", help="grow the mesh with the ranks")
    scaling.add_argument(
        "--launcher", help="default: 'mpiexec -n {ranks}'; with --slurm, 'srun -n {ranks}'"
    )
    scaling.add_argument("--slurm", action="store_true", help="write job scripts, and run nothing")
    scaling.add_argument(
        "--merge", nargs="*", type=Path, metavar="DIR", help="report on finished runs only"
    )

    history = commands.add_parser("history", help="measure commits with asv, and publish the site")
    history.add_argument("--range", default="-n 5 HEAD", help="as git rev-list takes it")
    regressions = commands.add_parser("regressions", help="fail if HEAD is worse than BASE")
    regressions.add_argument("base")
    regressions.add_argument("head")
    commands.add_parser("list", help="name the cases, methods and studies")
    return parser


def dispatch(given: argparse.Namespace) -> int:
    """Run a command; return the exit status."""
    if given.command == "history":
        from benchmarks.history import record

        return record(given.range)
    if given.command == "regressions":
        from benchmarks.regressions import check

        return check(given.base, given.head)
    if given.command == "scaling":
        from benchmarks.scaling import scaling

        return scaling(given)
    if given.command == "list":
        for package in ("cases", "methods", "studies"):
            print(f"{package}: {' '.join(registry.collect(package, package.upper()))}")
        return 0

    from benchmarks.cases import Setup
    from benchmarks.compare import compare
    from benchmarks.methods import Settings
    from benchmarks.report import Report

    if given.command == "compare":
        setup = Setup(given.size, given.dt, given.resolution, given.steps)
        settings, out = (
            Settings(given.depth, given.linear_solver),
            given.out or Path("out", given.case),
        )
        compare(given.case, given.methods, setup, settings, out, given.label, given.fields)
        return 0
    study = registry.find("studies", given.name)
    if Setup().comm.size > 1:
        raise registry.UsageError("Studies run on one rank. For more, use compare or scaling.")
    flags = {name: value for name in ("cases", "race") if (value := getattr(given, name))}
    for name in sorted(flags.keys() - inspect.signature(study).parameters.keys()):
        raise registry.UsageError(f"The study {given.name} takes no --{name}.")
    out = given.out or Path("out", f"study-{given.name}")
    study(given.size, Report(out, f"Study: {given.name}"), **flags)
    return 0


def main() -> int:
    """Parse the command line and run it."""
    parser = build_parser()
    try:
        return dispatch(parser.parse_args())
    except (registry.UsageError, OSError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print("\nInterrupted. The rows that finished have been kept.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
