"""Tells the user's own code from libraries, and finds the line that built a solver."""

import linecache
import os
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from dolfinx_aa.tools import edit

_PLUGIN = Path(__file__).resolve().parents[1]
_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()


class Place(NamedTuple):
    """A line of the user's.

    Attributes:
        file: Its file.
        line: Its number.
        source: Its text.
        built_in: "file:line" of the library that called the constructor for it, if one did.
        spellings: The names by which it calls the stock class, or None if that is not known.
        block: The code that would switch it under ``with patched():``, if any would.
    """

    file: str
    line: int
    source: str
    built_in: str | None
    spellings: tuple[str, ...] | None = None
    block: list[str] | None = None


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


def callers(solver: object) -> list[FrameType]:
    """The frames of the script and its libraries, outward from the call of the solver's class."""
    frames = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__") != "dolfinx_aa.tools.runner":
        if not (_is_plugin(frame.f_code.co_filename) or constructed_by(frame) is solver):
            frames.append(frame)
        frame = frame.f_back
    return frames or [sys._getframe(1)]


def users_frame(frames: list[FrameType], project: Path) -> FrameType:
    """The innermost that the user wrote.

    Files under ``project`` come first, since a library may be a clone on the path.
    """
    files = {frame: frame.f_code.co_filename for frame in frames}
    written = [f for f, file in files.items() if not (is_installed(file) or file.startswith("<"))]
    inside = [frame for frame in written if _resolved(files[frame]).is_relative_to(project)]
    return (inside or written or frames)[0]


def place_of(frame: FrameType, builder: FrameType, solver: object, name: str) -> Place:
    """The line that ``frame`` is running, while ``builder`` calls the class of that name."""
    file, line = frame.f_code.co_filename, frame.f_lineno
    built_in = f"{builder.f_code.co_filename}:{builder.f_lineno}"
    return Place(
        os.path.abspath(file) if os.path.exists(file) else file,
        line,
        linecache.getline(file, line).strip(),
        None if built_in == f"{file}:{line}" else built_in,
        edit.spellings(frame, name),
        edit.block(frame, builder, solver),
    )


def constructed_by(frame: FrameType) -> object:
    """The ``self`` of a constructor's frame, or else None."""
    code = frame.f_code
    is_constructor = code.co_name == "__init__" and code.co_argcount > 0
    return frame.f_locals.get(code.co_varnames[0]) if is_constructor else None


@cache
def _is_plugin(file: str) -> bool:
    return _resolved(file).is_relative_to(_PLUGIN)


@cache
def _resolved(file: str) -> Path:
    return Path(file).resolve()
