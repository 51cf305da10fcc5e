"""The arguments of each command."""

import argparse
from pathlib import Path

from ..location import PROGRAM
from .parser import Parser, at_least

_SCRIPT_ARGUMENTS = "The script's own arguments go last, after --."
_PLACEHOLDERS = "In them, {resolution}, {h}, {dt}, {steps} and {ranks} are filled in for each run."


def _as_written(text: str) -> float:
    """A script that takes a whole number must be given one."""
    return int(text) if text.isdecimal() else float(text)


def build_parser() -> argparse.ArgumentParser:
    """All commands."""
    parser = Parser(prog=PROGRAM, description="Measure dolfinx_aa. See docs/benchmarks.md.")
    commands = parser.add_subparsers(dest="command", required=True)
    scaling = commands.add_parser(
        "scaling",
        help="run a strong or weak MPI scaling study of a script or a case",
        epilog=f"{_SCRIPT_ARGUMENTS} {_PLACEHOLDERS}",
    )
    _track(
        commands.add_parser(
            "track", help="follow a script across your commits, with asv", epilog=_SCRIPT_ARGUMENTS
        )
    )
    compare = commands.add_parser("compare", help="run methods side by side on a case")
    study = commands.add_parser("study", help="run a study")
    study.add_argument("name")
    study.add_argument("--cases", nargs="+", help="only these, in a study of several cases")
    study.add_argument(
        "--race", action="store_true", help="find the expert's settings again, and remember them"
    )
    compare.add_argument("case", help="a built-in case, or FILE.py[:NAME] for one of your own")
    scaling.add_argument("case", help="SCRIPT.py, a built-in case, or FILE.py:NAME for your own")
    for command in (compare, scaling):
        command.add_argument("--methods", nargs="+", help="as `list` names them")
        command.add_argument("--dt", type=at_least(float, 1e-300), help="the time step")
        command.add_argument(
            "--resolution",
            type=at_least(_as_written, 1e-3),
            help="cells a side, or the mesh's factor",
        )
        command.add_argument("--steps", type=at_least(int, 1), help="the number of time steps")
        command.add_argument("--depth", type=at_least(int, 0), help="of `anderson`; default: 10")
        command.add_argument("--label", help="the report's title, and the job's name")
    for command in (compare, study, scaling):
        command.add_argument("--size", choices=["small", "full"], help="of a case")
        command.add_argument(
            "--out", type=Path, help="folder for the results; by default, under out/"
        )
    study.set_defaults(size="full")
    compare.set_defaults(size="small", depth=10)
    _compare(compare)
    _scaling(scaling)

    commands.add_parser("mesh", help="write a mesh, or describe a mesh file", add_help=False)
    commands.add_parser("list", help="name the cases, methods and studies")
    history = commands.add_parser("history", help="measure dolfinx_aa's own commits, in a clone")
    history.add_argument("--range", default="-n 5 HEAD", help="as git rev-list takes it")
    regressions = commands.add_parser("regressions", help="fail if its HEAD is worse than BASE")
    regressions.add_argument("base")
    regressions.add_argument("head")
    return parser


def _compare(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--linear-solver", choices=["lu", "schur"], default="lu", help="for P in a flow"
    )
    command.add_argument("--fields", action="store_true", help="write XDMF files for ParaView")
    command.add_argument("--mesh", type=Path, help="a .msh or .xdmf file, for the case's own mesh")
    command.add_argument("--facets", type=Path, help="a second .xdmf file, with the facet tags")
    command.add_argument(
        "--boundaries", nargs="+", default=[], metavar="NAME=TAG", help="name the mesh's tags"
    )


def _scaling(command: argparse.ArgumentParser) -> None:
    command.add_argument("--ranks", nargs="+", type=at_least(int, 1), default=[1, 2])
    command.add_argument("--weak", action="store_true", help="grow the mesh with the ranks")
    command.add_argument(
        "--dt-power",
        type=at_least(float, 0),
        metavar="P",
        help="with --weak, the time step goes as h^P; default: 2; 0 keeps it",
    )
    command.add_argument(
        "--dimension", type=int, choices=[1, 2, 3], help="of a script's mesh, for --weak"
    )
    command.add_argument(
        "--launcher", help="default: 'mpiexec -n {ranks}'; with --slurm, 'srun -n {ranks}'"
    )
    command.add_argument("--slurm", action="store_true", help="write job scripts, and run nothing")
    command.add_argument(
        "--merge", nargs="*", type=Path, metavar="DIR", help="report on finished runs only"
    )


def _track(command: argparse.ArgumentParser) -> None:
    command.add_argument("script")
    command.add_argument(
        "--quantity",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="a global variable of the script, or a name that it prints before a number",
    )
    command.add_argument("--ranks", nargs="+", type=at_least(int, 1), help="default: 1")
    command.add_argument(
        "--solvers", nargs="+", choices=["dolfinx_aa", "newton"], help="default: both"
    )
    command.add_argument("--launcher", help="default: 'mpiexec -n {ranks}'")
    command.add_argument(
        "--data", nargs="+", type=Path, metavar="PATH", help="inputs that are not committed"
    )
    command.add_argument(
        "--history",
        nargs="?",
        const="-n 5 HEAD",
        metavar="RANGE",
        help="also measure these commits, as git rev-list takes them; default: the last five",
    )
