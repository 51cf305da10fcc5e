"""``python -m meshes NAME [parameters] --out FILE``."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

from meshes import Airfoil, Cube, Cylinder

KINDS: dict[str, Any] = {"cube": Cube, "airfoil": Airfoil, "cylinder": Cylinder}


def main() -> None:
    """Write one mesh."""
    parser = argparse.ArgumentParser(prog="python -m meshes", description="Write a gmsh mesh.")
    commands = parser.add_subparsers(dest="name", required=True)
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
    given: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in vars(parser.parse_args()).items()
    }
    kind, path = KINDS[given.pop("name")], given.pop("out")
    try:
        kind(**given).write(path)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    print(f"Wrote {path}, with boundaries {dict(enumerate(kind.boundaries, 1))}")


if __name__ == "__main__":
    main()
