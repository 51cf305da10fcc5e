"""Reads the code that builds a solver, to find an edit that would switch it."""

import ast
import inspect
import linecache
import re
import textwrap
import warnings
from functools import cache
from types import FrameType
from typing import Any

from dolfinx_aa.tools.swapping import STOCK, in_place_of

_DEFERRED = "<lambda>", "<genexpr>"  # they run after the statement that holds them has ended
_UNKNOWN = object()


def spellings(frame: FrameType, name: str) -> tuple[str, ...] | None:
    """How the running line spells the class in its calls, or None if it cannot be read."""
    if (parsed := _parsed(frame)) is None:
        return None
    text, tree = parsed
    callees = _callees(frame, tree, in_place_of(name))
    return tuple(ast.get_source_segment(text, callee) or "" for callee in callees)


def block(frame: FrameType, builder: FrameType, solver: object) -> list[str] | None:
    """What to put under ``with patched():`` in place of the running statement, if anything will do.

    Args:
        frame: The user's.
        builder: The one that calls the solver's class, which may be the same.
        solver: What that call makes.
    """
    name = "SNES" if isinstance(solver, STOCK["SNES"]) else "NewtonSolver"
    parsed = _parsed(frame)
    statement = parsed and _statement(frame, *parsed)
    if not statement or frame.f_code.co_name in _DEFERRED:
        return None
    if isinstance(solver, STOCK["NonlinearProblem"]):  # the block reaches the SNES inside it
        return statement
    if not (calls := spellings(builder, name)):  # a subclass, whose base is settled earlier
        return None
    if all(_is_rebound(builder, call, name) for call in calls):
        return statement
    if frame is builder and name == "SNES":
        lines = [respelt(line, calls, name) for line in statement]
        return ["from petsc4py.PETSc import SNES", *lines]
    return None


def respelt(line: str, callees: tuple[str, ...], new: str) -> str:
    """The line with ``new`` called in place of each of these."""
    for callee in callees:
        line = re.sub(rf"(?<![\w.]){re.escape(callee)}(?=\s*\()", new, line)
    return line


def _is_rebound(frame: FrameType, callee: str, name: str) -> bool:
    """`patched` rebinds only the globals of modules that go by the class's own name."""
    node = ast.parse(f"({callee})", mode="eval").body
    if isinstance(node, ast.Attribute):
        return node.attr == name and inspect.ismodule(_value(frame, node.value))
    is_global = frame.f_locals is frame.f_globals or name not in frame.f_locals
    return callee == name and is_global


def _callees(frame: FrameType, tree: ast.AST, cls: type) -> list[ast.expr]:
    calls = (node.func for node in ast.walk(tree) if isinstance(node, ast.Call))
    on_line = [each for each in calls if each.lineno <= frame.f_lineno <= (each.end_lineno or 0)]
    return [each for each in on_line if _value(frame, each) is cls]


def _value(frame: FrameType, node: ast.expr) -> Any:
    """What a dotted name stands for. None of the script's code is run to find out."""
    if isinstance(node, ast.Name):
        return frame.f_locals.get(node.id, frame.f_globals.get(node.id, _UNKNOWN))
    if isinstance(node, ast.Attribute):
        return inspect.getattr_static(_value(frame, node.value), node.attr, _UNKNOWN)
    return _UNKNOWN


def _statement(frame: FrameType, text: str, tree: ast.AST) -> list[str] | None:
    """The lines of the innermost statement that holds the running line and starts a line."""
    lines = text.split("\n")
    found = None
    for node in ast.walk(tree):  # outer ones come first
        if isinstance(node, ast.stmt) and node.lineno <= frame.f_lineno <= (node.end_lineno or 0):
            own = lines[node.lineno - 1 : node.end_lineno]
            if not own[0][: node.col_offset].strip() and not own[0].lstrip().startswith("elif"):
                found = own
    return found and textwrap.dedent("\n".join(found)).split("\n")


def _parsed(frame: FrameType) -> tuple[str, ast.AST] | None:
    return _parse("".join(linecache.getlines(frame.f_code.co_filename)))


@cache
def _parse(text: str) -> tuple[str, ast.AST] | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python has already given them, as it compiled this
            return (text, ast.parse(text)) if text else None
    except (SyntaxError, ValueError):  # the file has changed, or is a notebook's cell
        return None
