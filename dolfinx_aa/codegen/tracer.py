"""Runs an FFCx kernel on symbols, which turns its C text into an expression graph.

Loops over basis functions are unrolled, so zeros in their tables vanish. The loop over
quadrature points stays a loop, so the code does not grow with the rule.
"""

import operator
import re
from collections import defaultdict
from typing import Any

import numpy as np
from pycparser import CParser, c_ast

from dolfinx_aa.codegen.exact import CONDITIONS, Tape, relax
from dolfinx_aa.codegen.graph import Graph, Level
from dolfinx_aa.codegen.integers import Integers
from dolfinx_aa.codegen.quadrature import Loop, Products, sum_over_points
from dolfinx_aa.jit import Unsupported

_TABLE = re.compile(r"static const (double|int) (\w+)((?:\[\d+\])+) =\s*(\{[^;]*\});")
_INDEX_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_ENTITY_OFFSETS = {"entity_local_index": 0, "quadrature_permutation": 2}
_INTEGER_TYPES = ("int", "bool")
NODE_LIMIT = 200_000


class Trace:
    """The graph of one kernel.

    Args:
        body: The kernel's C text.
        stride: Only entries whose index is a multiple of this are traced.

    Attributes:
        graph: Its values. A "sum" node adds its argument over the points of a quadrature loop.
        entries: The node of each entry of the element tensor that is not zero.
        tables: The tables that are read at run time.
        columns: The values of each table node that varies with the point alone.
    """

    def __init__(self, body: str, stride: int = 1) -> None:
        self._stride = stride
        self._tape = Tape(NODE_LIMIT)
        self._integers = Integers(self._tape)
        self._types: dict[str, str] = {}
        self._columns: dict[int, np.ndarray] = {}
        self._direct: dict[int, int] = defaultdict(int)
        self._loops: dict[Loop, dict[int, Products]] = {}
        self.tables: dict[str, np.ndarray] = {}
        self._constants: dict[str, np.ndarray] = {}
        self._indices: dict[str, int | str] = {}
        self._variables: dict[Any, int] = {}
        self._terms: dict[int, Products] | None = None
        text = _TABLE.sub(self._take_table, re.sub(r"//.*", "", body))
        try:
            tree = CParser().parse(f"typedef int bool; void kernel() {text}")
            self._run(tree.ext[-1].body)
        except Unsupported:
            raise
        except Exception as error:  # a later FFCx may write C that is new to us
            raise Unsupported(f"the kernel holds C that is not understood ({error!r})") from error
        self._finish()

    def _finish(self) -> None:
        looped = [n for t in self._loops.values() for p in t.values() for pair in p for n in pair]
        self.graph = graph = Graph(NODE_LIMIT)
        new = relax(self._tape, [*self._direct.values(), *looped], graph)
        self.columns = {new[n]: values for n, values in self._columns.items() if n in new}
        self.entries = {entry: new[node] for entry, node in self._direct.items()}
        for loop, terms in self._loops.items():
            products = {entry: [(new[a], new[b]) for a, b in p] for entry, p in terms.items()}
            for entry, total in sum_over_points(graph, products, loop, self.columns).items():
                self.entries[entry] = graph.add(self.entries.get(entry, graph.zero), total)

    def _take_table(self, match: re.Match[str]) -> str:
        kind, name, extents, entries = match.groups()
        shape = [int(extent) for extent in re.findall(r"\d+", extents)]
        values = np.array(re.sub(r"[{},]", " ", entries).split(), dtype=float)
        if values.size != np.prod(shape):
            raise Unsupported("the kernel holds a partly filled table")
        self._constants[name] = values.reshape(shape)
        self._types[name] = kind
        return ""

    def _run(self, statement: Any) -> None:
        if isinstance(statement, c_ast.Compound):
            for item in statement.block_items or ():
                self._run(item)
        elif isinstance(statement, c_ast.For):
            self._run_loop(statement)
        elif isinstance(statement, c_ast.Decl):
            self._declare(statement)
        elif isinstance(statement, c_ast.Assignment) and statement.op in ("=", "+="):
            self._assign(statement)
        elif not isinstance(statement, c_ast.EmptyStatement):
            raise Unsupported(f"the kernel holds a {type(statement).__name__} statement")

    def _declare(self, declaration: Any) -> None:
        name, is_array = declaration.name, isinstance(declaration.type, c_ast.ArrayDecl)
        scalar = declaration.type.type if is_array else declaration.type
        self._types[name] = kind = " ".join(scalar.type.names)
        if kind not in ("double", *_INTEGER_TYPES):
            raise Unsupported(f"the kernel holds a variable of type {kind}")
        if not is_array:
            value = self._converted(declaration.init, kind) if declaration.init else 0
            self._variables[name, ()] = value
            return
        initial = [self._converted(item, kind) for item in declaration.init or ()]
        for index in range(int(declaration.type.dim.value)):
            self._variables[name, (index,)] = initial[index] if index < len(initial) else 0

    def _assign(self, assignment: Any) -> None:
        tape = self._tape
        name, index = self._place(assignment.lvalue)
        if name != "A":
            source = assignment.rvalue
            if assignment.op == "+=":
                source = c_ast.BinaryOp("+", assignment.lvalue, source)
            self._variables[name, index] = self._converted(source, self._types[name])
        elif assignment.op != "+=":
            raise Unsupported("the kernel overwrites its element tensor")
        elif index[0] % self._stride:
            return
        elif self._terms is None:
            value = self._value(assignment.rvalue)
            self._direct[index[0]] = tape.add(self._direct[index[0]], value)
        else:
            self._terms[index[0]].append(self._factors(assignment.rvalue))

    def _factors(self, term: Any) -> tuple[int, int]:
        if isinstance(term, c_ast.BinaryOp) and term.op == "*":
            return self._value(term.left), self._value(term.right)
        return self._value(term), self._tape.one

    def _run_loop(self, loop: Any) -> None:
        counter = loop.init.decls[0]
        start, stop = int(counter.init.value), int(loop.cond.right.value)
        if counter.name != "iq" or stop == 1:
            for self._indices[counter.name] in range(start, stop):
                self._run(loop.stmt)
            return
        number = len(self._loops) + 1
        self._indices["iq"] = f"q{number}"
        self._terms = self._loops[number, stop] = defaultdict(list)
        self._run(loop.stmt)
        self._terms = None

    def _place(self, reference: Any) -> tuple[str, tuple[Any, ...]]:
        index: tuple[Any, ...] = ()
        while isinstance(reference, c_ast.ArrayRef):
            index, reference = (self._index(reference.subscript), *index), reference.name
        return reference.name, index

    def _index(self, expression: Any) -> int | str:
        """An integer, or C text if it is known only at run time."""
        if isinstance(expression, c_ast.Constant):
            return int(expression.value)
        if isinstance(expression, c_ast.ID):
            return self._indices[expression.name]
        if isinstance(expression, c_ast.ArrayRef):
            name, (side,) = self._place(expression)
            return f"entity[{_ENTITY_OFFSETS[name] + side}]"
        left, right = self._index(expression.left), self._index(expression.right)
        if isinstance(left, str) or isinstance(right, str):
            raise Unsupported("it indexes cell data at run time")
        return _INDEX_OPERATORS[expression.op](left, right)

    def _converted(self, expression: Any, kind: str) -> int:
        """The value that a variable of this C type takes from an expression."""
        value = self._value(expression)
        if kind == "double":
            return value
        if kind == "bool":
            is_condition = self._tape.nodes[value].op in CONDITIONS
            return value if is_condition else self._tape.node("!=", value, self._tape.zero)
        if not self._is_integer(expression):
            value = self._integers.truncated(value)
        return self._integers.within_range(value)

    def _is_integer(self, expression: Any) -> bool:
        """Whether C gives an expression an integer type. All its math functions give doubles."""
        if isinstance(expression, c_ast.Constant):
            return expression.type == "int"
        if isinstance(expression, c_ast.ID):
            return self._types.get(expression.name) in _INTEGER_TYPES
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

    def _value(self, expression: Any) -> int:
        value = self._as_double(expression)
        is_arithmetic = getattr(expression, "op", None) in ("+", "-", "*", "/")
        if is_arithmetic and self._is_integer(expression):
            return self._integers.truncated(value)  # not only quotients: an integer is never -0
        return value

    def _as_double(self, expression: Any) -> int:
        """The value of an expression whose last operation is one on doubles."""
        tape = self._tape
        if isinstance(expression, c_ast.Constant):
            if self._is_integer(expression):
                return self._integers.literal(expression.value)
            return tape.number(float(expression.value))
        if isinstance(expression, (c_ast.ID, c_ast.ArrayRef)):
            return self._read(*self._place(expression))
        if isinstance(expression, c_ast.BinaryOp):
            return self._binary(expression)
        if isinstance(expression, c_ast.UnaryOp):
            operand = self._value(expression.expr)
            if expression.op == "!":
                return tape.node("==", operand, tape.zero)
            return {"-": tape.negate(operand), "+": operand}[expression.op]
        if isinstance(expression, c_ast.TernaryOp):
            parts = expression.cond, expression.iftrue, expression.iffalse
            return tape.node("call", *map(self._value, parts), data="select")
        arguments = [self._value(argument) for argument in expression.args.exprs]
        if expression.name.name == "pow":
            return tape.power(*arguments)
        return tape.node("call", *arguments, data=expression.name.name)

    def _binary(self, expression: Any) -> int:
        tape, op = self._tape, expression.op
        a, b = self._value(expression.left), self._value(expression.right)
        if op in CONDITIONS:
            return tape.node(op, a, b)
        if op == "-":
            return tape.add(a, tape.negate(b))
        if op == "*":
            sides = (a, expression.left), (b, expression.right)
            if any(v == tape.zero and not isinstance(e, c_ast.Constant) for v, e in sides):
                return tape.zero
        return {"+": tape.add, "*": tape.multiply, "/": tape.divide}[op](a, b)

    def _read(self, name: str, index: tuple[Any, ...]) -> int:
        tape = self._tape
        if name in self._constants:
            return self._read_table(name, index)
        if name not in ("c", "w", "coordinate_dofs"):
            return self._variables[name, index]
        if not isinstance(index[0], int):
            raise Unsupported("it indexes cell data at run time")
        return tape.node(name, data=index[0], level=Level.UNIFORM if name == "c" else Level.CELL)

    def _read_table(self, name: str, index: tuple[Any, ...]) -> int:
        table = self._constants[name]
        values = table[tuple(slice(None) if isinstance(i, str) else i for i in index)]
        if values.min() == values.max():
            return self._tape.number(values.min())
        self.tables[name] = table
        level = Level.POINT if any(str(i).startswith("q") for i in index) else Level.UNIFORM
        node = self._tape.node("table", data=name + "".join(f"[{i}]" for i in index), level=level)
        if level == Level.POINT and values.ndim == 1:
            self._columns[node] = values
        return node
