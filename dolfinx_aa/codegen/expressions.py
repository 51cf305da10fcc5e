"""Evaluates a kernel's C expressions on symbols, with C's rules for integers."""

from typing import Any

import numpy as np
from pycparser import c_ast

from dolfinx_aa.codegen.exact import CONDITIONS, Tape
from dolfinx_aa.codegen.graph import Level
from dolfinx_aa.codegen.indices import Indices, Irregular
from dolfinx_aa.codegen.integers import Integers
from dolfinx_aa.codegen.syntax import Syntax
from dolfinx_aa.codegen.terms import Functions, Term, Value, as_terms, multiplied
from dolfinx_aa.codegen.variables import Variables
from dolfinx_aa.jit import Unsupported

INTEGER_TYPES = ("int", "bool")


class Expressions:
    """Writes expressions onto a tape.

    Attributes:
        types: The C type of each name.
        tables: The tables that nodes read at run time.
        columns: The values of each table node that varies with the point alone.
    """

    def __init__(self, syntax: Syntax, tape: Tape, indices: Indices, variables: Variables) -> None:
        self._constants, self._tape = syntax.tables, tape
        self._indices, self._variables = indices, variables
        self._integers = Integers(tape)
        self.types = dict(syntax.types)
        self.tables: dict[str, np.ndarray] = {}
        self.columns: dict[int, np.ndarray] = {}

    def converted(self, expression: Any, kind: str) -> Value:
        """The value that a variable of this C type takes from an expression."""
        if kind == "double":
            return self._value(expression)
        value = self._node(expression)
        if kind == "bool":
            is_condition = self._tape.nodes[value].op in CONDITIONS
            return value if is_condition else self._tape.node("!=", value, self._tape.zero)
        if not self._is_integer(expression):
            value = self._integers.truncated(value)
        return self._integers.within_range(value)

    def terms(self, expression: Any) -> list[Term]:
        """An expression as a sum of products, as far as it is written as one."""
        op = expression.op if isinstance(expression, c_ast.BinaryOp) else None
        if op == "+":
            return self.terms(expression.left) + self.terms(expression.right)
        if op != "*":
            value = self._value(expression)
            return value if isinstance(value, list) else [Term(value, self._tape.one)]
        left, right = self._value(expression.left), self._value(expression.right)
        if isinstance(left, list) or isinstance(right, list):
            return multiplied(self._tape, left, right)
        return [Term(left, right)]

    def _is_integer(self, expression: Any) -> bool:
        """Whether C gives an expression an integer type. All its math functions give doubles."""
        if isinstance(expression, c_ast.Constant):
            return expression.type == "int"
        if isinstance(expression, c_ast.ID):
            return self.types.get(expression.name) in INTEGER_TYPES
        if isinstance(expression, c_ast.ArrayRef):
            return self._is_integer(expression.name)
        if isinstance(expression, c_ast.UnaryOp):
            return expression.op == "!" or self._is_integer(expression.expr)
        if isinstance(expression, c_ast.TernaryOp):
            return self._is_integer(expression.iftrue) and self._is_integer(expression.iffalse)
        if isinstance(expression, c_ast.BinaryOp):
            operands = expression.right, expression.left  # a long sum nests to the left
            return expression.op in CONDITIONS or all(map(self._is_integer, operands))
        return False

    def _node(self, expression: Any) -> int:
        """The value of an expression that cannot be multiplied out."""
        value = self._value(expression)
        if isinstance(value, list):
            raise Irregular
        return value

    def _value(self, expression: Any) -> Value:
        value = self._as_double(expression)
        is_arithmetic = getattr(expression, "op", None) in ("+", "-", "*", "/")
        if is_arithmetic and isinstance(value, int) and self._is_integer(expression):
            return self._integers.truncated(value)  # not only quotients: an integer is never -0
        return value

    def _as_double(self, expression: Any) -> Value:
        """The value of an expression whose last operation is one on doubles."""
        tape = self._tape
        if isinstance(expression, c_ast.Constant):
            if self._is_integer(expression):
                return self._integers.literal(expression.value)
            return tape.number(float(expression.value))
        if isinstance(expression, (c_ast.ID, c_ast.ArrayRef)):
            return self._read(*self._indices.place(expression))
        if isinstance(expression, c_ast.BinaryOp):
            return self._binary(expression)
        if isinstance(expression, c_ast.UnaryOp):
            if expression.op == "!":
                return tape.node("==", self._node(expression.expr), tape.zero)
            operand = self._value(expression.expr)
            return {"-": self._negated(operand), "+": operand}[expression.op]
        if isinstance(expression, c_ast.TernaryOp):
            parts = expression.cond, expression.iftrue, expression.iffalse
            return tape.node("call", *map(self._node, parts), data="select")
        arguments = [self._node(argument) for argument in expression.args.exprs]
        if expression.name.name == "pow":
            return tape.power(*arguments)
        return tape.node("call", *arguments, data=expression.name.name)

    def _negated(self, value: Value) -> Value:
        if isinstance(value, list):
            return multiplied(self._tape, self._tape.number(-1.0), value)
        return self._tape.negate(value)

    def _binary(self, expression: Any) -> Value:
        tape, op = self._tape, expression.op
        a, b = self._value(expression.left), self._value(expression.right)
        if op == "-":
            op, b = "+", self._negated(b)
        if isinstance(a, list) or isinstance(b, list):
            if op not in ("+", "*"):
                raise Irregular
            return as_terms(tape, a) + as_terms(tape, b) if op == "+" else multiplied(tape, a, b)
        if op in CONDITIONS:
            return tape.node(op, a, b)
        if op == "*":
            sides = (a, expression.left), (b, expression.right)
            if any(v == tape.zero and not isinstance(e, c_ast.Constant) for v, e in sides):
                return tape.zero
        return {"+": tape.add, "*": tape.multiply, "/": tape.divide}[op](a, b)

    def _read(self, name: str, index: tuple[Any, ...]) -> Value:
        if name in self._constants:
            return self._read_table(name, index)
        if name not in ("c", "w", "coordinate_dofs"):
            return self._variables.read(name, index)
        if isinstance(index[0], str):
            raise Unsupported("it indexes cell data at run time")
        if not isinstance(index[0], int):
            raise Irregular
        level = Level.UNIFORM if name == "c" else Level.CELL
        return self._tape.node(name, data=index[0], level=level)

    def _read_table(self, name: str, index: tuple[Any, ...]) -> Value:
        tape, table = self._tape, self._constants[name]
        if any(isinstance(i, np.ndarray) for i in index[:-1]):
            raise Irregular
        index = tuple(map(self._subscript, index, table.shape))
        if isinstance(dofs := index[-1], np.ndarray):
            if min(dofs.shape) > 1 or len(index) < 2:
                raise Irregular
            axis = int(dofs.shape[1] > 1)
            functions = Functions(name, index[:-1], tuple(dofs.ravel().tolist()), axis)
            return [Term(tape.one, tape.one, (functions,))]
        values = table[tuple(slice(None) if isinstance(i, str) else i for i in index)]
        if values.ndim == 0 or values.min() == values.max():
            return tape.number(values.min())
        self.tables[name] = table
        level = Level.POINT if any(str(i).startswith("q") for i in index) else Level.UNIFORM
        node = tape.node("table", data=name + "".join(f"[{i}]" for i in index), level=level)
        if level == Level.POINT and values.ndim == 1:
            self.columns[node] = values
        return node

    def _subscript(self, index: Any, extent: int) -> Any:
        """Points get a name from their rule alone, so that all its loops share their nodes."""
        if not isinstance(index, range):
            return index
        assert self._variables.loop is not None
        self._variables.loop.reads(index, extent)
        return f"q{extent}" if extent > 1 else 0
