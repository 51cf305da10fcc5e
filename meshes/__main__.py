"""``python -m meshes NAME [parameters] --out FILE``, and ``python -m meshes describe FILE``."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from . import Airfoil, Cube, Cylinder, MeshFile, Wing

KINDS: dict[str, Any] = {"cube": Cube, "airfoil": Airfoil, "cylinder": Cylinder, "wing": Wing}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")  # without the usage


def main(words: list[str] | None = None, program: str = f"python -m {__package__}") -> None:
    """Write one mesh, or describe one."""
    parser = _Parser(prog=program, description="Write a gmsh mesh, or describe a mesh file.")
    commands = parser.add_subparsers(dest="name", required=True)
    command = commands.add_parser("describe", help="show what is read from a .msh or .xdmf file")
    command.add_argument("path", type=Path)
    command.add_argument("--facets", type=Path, help="a second .xdmf file, with the facet tags")
    command.add_argument("--boundaries", nargs="+", default=[], metavar="NAME=TAG")
    for name, kind in KINDS.items():
        command = commands.add_parser(name, description=kind.__doc__, help=f"the {name}")
        command.add_argument("--out", type=Path, default=Path(f"{name}.msh"), help=".msh or .xdmf")
        for field in fields(kind):
            reading: dict[str, Any] = {"type": type(field.default)}
            if isinstance(field.default, bool):
                reading = {"action": argparse.BooleanOptionalAction}
            elif isinstance(field.default, tuple):
                reading = {"type": float, "nargs": len(field.default)}
            command.add_argument(
                f"--{field.name}", default=field.default, help="default: %(default)s", **reading
            )
    parsed = vars(parser.parse_args(words))
    given: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in parsed.items()}
    try:
        if (name := given.pop("name")) == "describe":
            print(MeshFile(**given).describe())
            return
        kind, path = KINDS[name], given.pop("out")
        kind(**given).write(path)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(f"Wrote {path}, with boundaries {dict(enumerate(kind.boundaries, 1))}")


if __name__ == "__main__":
    main()
