"""Tells the user's own code from libraries, and finds the line that built a solver."""

import linecache
import os
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import FrameType
from typing import NamedTuple

_PLUGIN = Path(__file__).resolve().parents[1]
_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()


class Place(NamedTuple):
    """A line of the user's.

    Attributes:
        file: Its file.
        line: Its number.
        source: Its text.
        built_in: "file:line" of the library that called the constructor for it, if one did.
    """

    file: str
    line: int
    source: str
    built_in: str | None


@cache
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to the plug-in."""
    path = Path(file).resolve()
    return (
        file.startswith("<frozen")
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(_STANDARD)
        or path.is_relative_to(_PLUGIN)
    )


def place_of(solver: object, project: Path) -> Place:
    """The innermost line on the stack that the user wrote, outside the solver's constructors.

    Files under ``project`` come first, since a library may be a clone on the path.
    """
    frames: list[tuple[str, int]] = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__") != "dolfinx_aa.tools.runner":
        file = frame.f_code.co_filename
        if not (_resolved(file).is_relative_to(_PLUGIN) or _constructs(frame, solver)):
            frames.append((file, frame.f_lineno))
        frame = frame.f_back
    written = [each for each in frames if not (is_installed(each[0]) or each[0].startswith("<"))]
    inside = [each for each in written if _resolved(each[0]).is_relative_to(project)]
    file, line = chosen = (inside or written or frames or [("<unknown>", 0)])[0]
    built_in = "{}:{}".format(*frames[0]) if frames and frames[0] != chosen else None
    path = os.path.abspath(file) if os.path.exists(file) else file
    return Place(path, line, linecache.getline(file, line).strip(), built_in)


@cache
def _resolved(file: str) -> Path:
    return Path(file).resolve()


def _constructs(frame: FrameType, solver: object) -> bool:
    code = frame.f_code
    is_constructor = code.co_name == "__init__" and code.co_argcount > 0
    return is_constructor and frame.f_locals.get(code.co_varnames[0]) is solver
