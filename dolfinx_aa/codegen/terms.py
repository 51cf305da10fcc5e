"""Values that stand for many passes of a loop at once: sums over points, and rows of a block."""

from dataclasses import dataclass
from typing import NamedTuple

from dolfinx_aa.codegen.exact import Tape
from dolfinx_aa.codegen.graph import Level
from dolfinx_aa.codegen.indices import Irregular


@dataclass(eq=False)
class PointLoop:
    """One run of a loop over quadrature points: all those of a rule, or one tile of them.

    Attributes:
        points: Which. Until it has read a table, these are only the values of its counter.
        rule: How many points that table has.
    """

    points: range
    rule: int | None = None

    def reads(self, points: range, rule: int) -> None:
        """Take note that it reads these rows of a table."""
        if self.rule is not None and (points, rule) != (self.points, self.rule):
            raise Irregular
        self.points, self.rule = points, rule


class Functions(NamedTuple):
    """The entries ``table[*row][dofs]``, which the open loop number ``axis`` runs over."""

    table: str
    row: tuple[int | str, ...]
    dofs: tuple[int, ...]
    axis: int


class Term(NamedTuple):
    """factor · basis · Π functions, summed over the points of ``loop`` if there is one.

    The first two are nodes. They are kept apart as the kernel writes them, since the second may be
    integrated on the reference cell.
    """

    factor: int
    basis: int
    functions: tuple[Functions, ...] = ()
    loop: PointLoop | None = None


Value = int | list[Term]
"""A node, or a sum of terms."""


def as_terms(tape: Tape, value: Value) -> list[Term]:
    """Any value as a sum."""
    if isinstance(value, list):
        return value
    return [] if value == tape.zero else [Term(value, tape.one)]


def multiplied(tape: Tape, left: Value, right: Value) -> list[Term]:
    """The product of two values, multiplied out."""
    sides = (side if isinstance(side, list) else [Term(side, tape.one)] for side in (left, right))
    first, second = sides
    return [_product(tape, a, b) for a in first for b in second]


def summed(terms: list[Term], loop: PointLoop | None) -> list[Term]:
    """The terms, once they have been added up in all passes of this loop."""
    if loop is None:
        return terms
    if any(term.loop for term in terms):
        raise Irregular
    return [Term(factor, basis, functions, loop) for factor, basis, functions, _ in terms]


def transposed(value: Value) -> Value:
    """The same value, for loops over basis functions that are nested the other way round."""
    if not isinstance(value, list):
        return value
    return [
        term._replace(functions=tuple(f._replace(axis=1 - f.axis) for f in term.functions))
        for term in value
    ]


def _product(tape: Tape, a: Term, b: Term) -> Term:
    if a.loop or b.loop:
        other = b if a.loop else a
        level = max(tape.nodes[other.factor].level, tape.nodes[other.basis].level)
        is_at_points = any(str(f.row[-1]).startswith("q") for f in other.functions)
        if other.loop or level == Level.POINT or is_at_points:  # it cannot enter the sum
            raise Irregular
    factor, basis = tape.multiply(a.factor, b.factor), tape.multiply(a.basis, b.basis)
    return Term(factor, basis, a.functions + b.functions, a.loop or b.loop)
