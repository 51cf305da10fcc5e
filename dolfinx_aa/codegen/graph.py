"""An expression graph that folds constants, shares repeats and knows how each value varies."""

import math
from enum import IntEnum
from typing import NamedTuple

from dolfinx_aa.jit import Unsupported

_LARGEST_EXPANDED_POWER = 16
_CALL_WORK = {"select": 2, "fabs": 1, "fmin": 3, "fmax": 3, "sqrt": 12, "pow_uniform": 12}
_CALL_WORK["pow"] = 300  # a logarithm and an exponential, in extended precision


class Level(IntEnum):
    """How often a value must be computed."""

    NUMBER = 0
    UNIFORM = 1  # the same in all cells
    CELL = 2
    POINT = 3


class Node(NamedTuple):
    """One value. ``data`` is a number, C text or an input's index, according to ``op``."""

    op: str
    args: tuple[int, ...]
    data: object
    level: Level

    @property
    def work(self) -> int:
        """Its cost in additions."""
        if self.level <= Level.UNIFORM or self.op in ("neg", "table"):
            return 0
        if self.op == "call":
            return _CALL_WORK.get(str(self.data), 60)
        return {"/": 10, "div": 10, "w": 6, "coordinate_dofs": 6}.get(self.op, 1)


class Graph:
    """Nodes in an order in which they can be computed, each known by its position."""

    def __init__(self, limit: int) -> None:
        self.nodes: list[Node] = []
        self._limit = limit
        self._positions: dict[Node, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def node(self, op: str, *args: int, data: object = None, level: Level | None = None) -> int:
        """The node with this definition, added if it is new."""
        if level is None:
            level = max(Level.UNIFORM, *(self.nodes[arg].level for arg in args))
        node = Node(op, args, data, level)
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            if position > self._limit:
                raise Unsupported("the kernel is too large to compile quickly")
            self.nodes.append(node)
        return position

    def number(self, value: float) -> int:
        """A literal."""
        if not math.isfinite(value):
            raise Unsupported("the kernel holds a non-finite number")
        return self.node("number", data=float(value), level=Level.NUMBER)

    def value(self, node: int) -> float | None:
        """The node's value, if it is a literal."""
        data = self.nodes[node].data
        return data if isinstance(data, float) else None

    def add(self, a: int, b: int) -> int:
        """a + b."""
        x, y = self.value(a), self.value(b)
        if x is not None and y is not None:
            return self.number(x + y)
        if self.zero in (a, b):
            return b if a == self.zero else a
        return self.node("+", min(a, b), max(a, b))

    def negate(self, a: int) -> int:
        """-a."""
        if (x := self.value(a)) is not None:
            return self.number(-x)
        return self.nodes[a].args[0] if self.nodes[a].op == "neg" else self.node("neg", a)

    def multiply(self, a: int, b: int) -> int:
        """a·b. Zeros stay, so that 0·NaN is NaN; the tracer drops those of basis tables."""
        x, y = self.value(a), self.value(b)
        if x is not None and y is not None:
            return self.number(x * y)
        for factor, other in ((x, b), (y, a)):
            if factor in (1.0, -1.0):
                return other if factor == 1.0 else self.negate(other)
        for factor, other in ((a, b), (b, a)):
            if self.nodes[factor].op == "neg":
                return self.negate(self.multiply(self.nodes[factor].args[0], other))
        return self.node("*", min(a, b), max(a, b))

    def divide(self, a: int, b: int) -> int:
        """a/b, through a reciprocal that all divisions by b share."""
        y = self.value(b)
        return self.multiply(a, self.number(1 / y) if y else self.node("/", self.one, b))

    def power(self, base: int, exponent: int) -> int:
        """A power; small whole and half exponents become products and a root."""
        p = self.value(exponent)
        if p is None or abs(p) > _LARGEST_EXPANDED_POWER or 2 * p != int(2 * p):
            uniform = self.nodes[exponent].level == Level.UNIFORM
            return self.node("call", base, exponent, data="pow_uniform" if uniform else "pow")
        if p < 0:
            return self.divide(self.one, self.power(base, self.number(-p)))
        result = self.one if p == int(p) else self.node("call", base, data="sqrt")
        for bit in reversed(f"{int(p):b}"):
            if bit == "1":
                result = self.multiply(result, base)
            base = self.multiply(base, base)
        return result

    def split(self, a: int) -> tuple[int, int]:
        """Write a product as (factor that is the same at all quadrature points, the rest)."""
        node = self.nodes[a]
        if node.level < Level.POINT:
            return a, self.one
        if node.op == "neg":
            steady, varying = self.split(node.args[0])
            return self.negate(steady), varying
        if node.op == "*" and node.args[0] != node.args[1]:
            (s0, v0), (s1, v1) = map(self.split, node.args)
            return self.multiply(s0, s1), self.multiply(v0, v1)
        return self.one, a

    def work(self, outputs: list[int], points: int) -> int:
        """The cost of ``outputs``, if quadrature loops have this many points."""
        nodes = [self.nodes[n] for n in self.needed_for(outputs)]
        return sum(
            n.work * (points if n.level == Level.POINT or n.op == "sum" else 1) for n in nodes
        )

    def needed_for(self, outputs: list[int]) -> list[int]:
        """The nodes that ``outputs`` depend on, in order."""
        needed, pending = set(), list(outputs)
        while pending:
            if (position := pending.pop()) not in needed:
                needed.add(position)
                pending += self.nodes[position].args
        return sorted(needed)
