"""Runs an FFCx kernel on symbols, and collects the terms that it adds to the element tensor.

The terms do not depend on how the kernel's loops are split, tiled or nested. A loop over points
runs once for all its points, so the code that we write does not grow with the rule.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from pycparser import c_ast

from dolfinx_aa.codegen.exact import Tape
from dolfinx_aa.codegen.expressions import INTEGER_TYPES, Expressions
from dolfinx_aa.codegen.indices import Indices, Irregular
from dolfinx_aa.codegen.syntax import Syntax
from dolfinx_aa.codegen.terms import PointLoop, Term, summed
from dolfinx_aa.codegen.variables import Variables
from dolfinx_aa.jit import Unsupported

NODE_LIMIT = 200_000
_MOST_TERMS = 50_000

Entries = int | tuple[tuple[int, ...], ...]
"""One entry of the element tensor, or one for each pass of the loops over basis functions."""


class Interpreter:
    """One run of a kernel.

    Args:
        syntax: The kernel.
        keeps_points: Whether loops over quadrature points stay loops, or are unrolled.
        keeps_dofs: The same for loops over basis functions.
        stride: Only entries whose index is a multiple of this are followed.

    Raises:
        Irregular: A loop that was to be kept cannot be.
    """

    def __init__(self, syntax: Syntax, keeps_points: bool, keeps_dofs: bool, stride: int) -> None:
        self._syntax, self._stride = syntax, stride
        self._point_names = syntax.point_names if keeps_points else set()
        self._dof_names = syntax.dof_names if keeps_dofs else set()
        self.tape = Tape(NODE_LIMIT)
        self._indices, self._variables = Indices(), Variables(self.tape)
        self.expressions = Expressions(syntax, self.tape, self._indices, self._variables)
        self._added: dict[tuple[Entries, Term], list[PointLoop | None]] = defaultdict(list)
        self._run(syntax.tree)

    def terms(self) -> Iterator[tuple[Entries, Term, int]]:
        """Each term that was added, with its entries and the points that it is summed over."""
        for (entries, term), loops in self._added.items():
            tiles = defaultdict(list)
            for loop in loops:
                if loop is None or loop.rule is None:  # the term is the same at all points
                    yield entries, term, len(loop.points) if loop else 1
                else:
                    tiles[loop.rule].append(loop.points)
            for rule, parts in tiles.items():
                yield from [(entries, term, rule)] * _passes(rule, parts)

    def _run(self, statement: Any) -> None:
        if isinstance(statement, c_ast.Decl):
            self._declare(statement)
        elif isinstance(statement, c_ast.Assignment):
            self._assign(statement)
        elif isinstance(statement, c_ast.Compound):
            for item in statement.block_items or ():
                self._run(item)
        elif isinstance(statement, c_ast.For):
            self._run_loop(statement)
        elif isinstance(statement, c_ast.If):
            is_true = self._indices.integer(statement.cond)
            self._run(statement.iftrue if is_true else statement.iffalse)
        elif not isinstance(statement, c_ast.EmptyStatement | c_ast.Pragma | None):
            raise Unsupported(f"the kernel holds a {type(statement).__name__} statement")

    def _declare(self, declaration: Any) -> None:
        name, scalar, rank = declaration.name, declaration.type, 0
        while isinstance(scalar, c_ast.ArrayDecl):
            scalar, rank = scalar.type, rank + 1
        self.expressions.types[name] = kind = " ".join(scalar.type.names)
        if kind not in ("double", *INTEGER_TYPES):
            raise Unsupported(f"the kernel holds a variable of type {kind}")
        if kind == "int" and name in self._syntax.index_names:
            self._indices[name] = self._indices.evaluate(declaration.init)
            return
        values = [
            (index, self.expressions.converted(item, kind))
            for index, item in _initialisers(declaration.init)
        ]
        self._variables.declare(name)
        for index, value in values:
            if value != self.tape.zero:
                if len(index) != rank:
                    raise Unsupported("the kernel fills an array in an unknown way")
                self._variables.write(name, index, value)

    def _assign(self, assignment: Any) -> None:
        expressions, variables, source = self.expressions, self._variables, assignment.rvalue
        name, index = self._indices.place(assignment.lvalue)
        op = assignment.op.removesuffix("=")
        if op == "-":
            op, source = "+", c_ast.UnaryOp("-", source)
        if name == "A":
            if op != "+":
                raise Unsupported("the kernel overwrites its element tensor")
            self._add_to_tensor(index[0], source)
        elif op == "+" and expressions.types[name] == "double" and variables.is_sum(name, index):
            variables.add_to_sum(name, index, expressions.terms(source))
        else:
            source = c_ast.BinaryOp(op, assignment.lvalue, source) if op else source
            variables.write(name, index, expressions.converted(source, expressions.types[name]))

    def _add_to_tensor(self, entries: Any, source: Any) -> None:
        self._variables.require_own_entries((entries,))
        if isinstance(entries, np.ndarray):
            entries = tuple(map(tuple, entries.tolist()))
        elif not isinstance(entries, int):
            raise Irregular
        elif entries % self._stride:
            return
        for *product, loop in summed(self.expressions.terms(source), self._variables.loop):
            self._added[entries, Term(*product)].append(loop)  # type: ignore[arg-type]
        if len(self._added) > _MOST_TERMS:
            raise Unsupported("the kernel is too large to compile quickly")

    def _run_loop(self, loop: Any) -> None:
        counter, values = self._indices.of_loop(loop)
        variables = self._variables
        if values and counter in self._point_names and self._counts_points(loop):
            if variables.loop or values.step != 1:
                raise Irregular
            self._indices[counter], variables.loop = values, PointLoop(values)
            self._run(loop.stmt)
            variables.close_loop()
        elif len(values) > 1 and counter in self._dof_names:
            if len(variables.extents) == 2:
                raise Irregular
            self._indices[counter] = np.reshape(values, (1, -1) if variables.extents else (-1, 1))
            variables.extents.append(len(values))
            self._run(loop.stmt)
            variables.extents.pop()
        else:
            for self._indices[counter] in values:
                self._run(loop.stmt)

    def _counts_points(self, loop: Any) -> bool:
        """Whether it does, and not tiles of them."""
        return not any(counter in self._point_names for counter in _counters(loop.stmt))


def _counters(statement: Any) -> Iterator[str]:
    """Those of all loops in a statement."""
    if isinstance(statement, c_ast.For):
        yield statement.init.decls[0].name
        yield from _counters(statement.stmt)
    elif isinstance(statement, c_ast.Compound):
        for item in statement.block_items or ():
            yield from _counters(item)


def _initialisers(initial: Any, index: tuple[int, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """The index and the expression of each value that a declaration gives."""
    if isinstance(initial, c_ast.InitList):
        for position, item in enumerate(initial.exprs):
            yield from _initialisers(item, (*index, position))
    elif initial is not None:
        yield index, initial


def _passes(rule: int, tiles: list[range]) -> int:
    """How many times these tiles cover the rule. They must do so evenly."""
    if tiles == [range(rule)]:
        return 1
    counts = np.bincount(np.concatenate(tiles), minlength=rule)
    if len(counts) != rule or counts.min() != counts.max():
        raise Irregular
    return int(counts[0])
