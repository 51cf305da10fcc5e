"""Evaluates a kernel's subscripts and the ranges of its loops.

A loop that is not unrolled runs once, and its counter holds all its values at the same time: a
`range` for quadrature points, and a column or a row of a 2D array for basis functions.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from pycparser import c_ast

from dolfinx_aa.jit import Unsupported

Index = int | str | range | np.ndarray
"""A string is C text, for what is known only at run time."""

_ENTITY_OFFSETS = {"entity_local_index": 0, "quadrature_permutation": 2}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ON_INTEGERS: dict[str, Callable[..., int]] = {
    **_ARITHMETIC,
    "/": operator.floordiv,
    "%": operator.mod,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "min": min,
    "fmin": min,
}


class Irregular(Unsupported):
    """The passes of a loop differ, or depend on each other, so it must be unrolled."""

    def __init__(self) -> None:
        super().__init__("the kernel's loops are not laid out as expected")


class Indices(dict[str, Index]):
    """The present value of each counter, and of each integer that is computed from them."""

    def place(self, reference: Any) -> tuple[str, tuple[Any, ...]]:
        """The name and the subscripts of a variable, or of an entry of an array."""
        index: tuple[Any, ...] = ()
        while isinstance(reference, c_ast.ArrayRef):
            index, reference = (self.evaluate(reference.subscript), *index), reference.name
        return reference.name, index

    def evaluate(self, expression: Any) -> Any:
        """The `Index` that an expression gives."""
        if isinstance(expression, c_ast.Constant):
            return int(expression.value)
        if isinstance(expression, c_ast.ID):
            return self[expression.name]
        if isinstance(expression, c_ast.ArrayRef):
            name, (side,) = self.place(expression)
            return f"entity[{_ENTITY_OFFSETS[name] + side}]"
        if isinstance(expression, c_ast.TernaryOp):
            is_true = self.integer(expression.cond)
            return self.evaluate(expression.iftrue if is_true else expression.iffalse)
        if isinstance(expression, c_ast.FuncCall):
            return _ON_INTEGERS[expression.name.name](*map(self.integer, expression.args.exprs))
        left, right = self.evaluate(expression.left), self.evaluate(expression.right)
        return _combined(expression.op, left, right)

    def integer(self, expression: Any) -> int:
        """The value of an expression that is the same in all passes of the open loops."""
        value = self.evaluate(expression)
        if not isinstance(value, int):
            raise Irregular
        return value

    def of_loop(self, loop: Any) -> tuple[str, range]:
        """The counter of a `for` loop, and its values."""
        (counter,) = loop.init.decls
        if loop.next.op not in ("++", "p++", "+="):
            raise Unsupported("the kernel holds a loop that does not count upwards")
        step = self.integer(loop.next.rvalue) if loop.next.op == "+=" else 1
        stop = self._stop(counter.name, loop.cond)
        return counter.name, range(self.integer(counter.init), stop, step)

    def _stop(self, counter: str, condition: Any) -> int:
        if condition.op == "&&":
            return min(self._stop(counter, condition.left), self._stop(counter, condition.right))
        if getattr(condition.left, "name", None) != counter or condition.op not in ("<", "<="):
            raise Unsupported("the kernel holds a loop with an unknown kind of limit")
        return self.integer(condition.right) + int(condition.op == "<=")


def _combined(op: str, left: Any, right: Any) -> Index:
    if isinstance(left, int) and isinstance(right, int):
        return int(_ON_INTEGERS[op](left, right))
    if isinstance(left, str) or isinstance(right, str):
        raise Unsupported("it indexes cell data at run time")
    if op == "+" and isinstance(right, range):
        left, right = right, left
    if op in ("+", "-") and isinstance(left, range) and isinstance(right, int):
        shift = right if op == "+" else -right
        return range(left.start + shift, left.stop + shift)
    if op not in _ARITHMETIC or isinstance(left, range) or isinstance(right, range):
        raise Irregular
    return _ARITHMETIC[op](left, right)
