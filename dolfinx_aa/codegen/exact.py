"""Decides which of a kernel's values must be the stock kernel's to the last bit.

A last bit matters where a value meets a threshold: t/T < 1 at t = T, or a root of 1 - s/sₘₐₓ at
saturation. All that feeds such a place keeps FFCx's operations in FFCx's order, and every user of
such a value shares it. The rest is free to be rearranged.
"""

import math

from dolfinx_aa.codegen.graph import Graph

COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}
CONDITIONS = COMPARISONS | {"&&", "||"}
_TWO_SIDED = {"fmin", "fmax", "asin", "acos", "acosh", "atanh", "atan2"}  # no safe half-line
_POSITIVE_DOMAIN = {"sqrt": 0, "log": 0, "pow": 0, "yn": 1}  # by the argument that it limits
# These round differently from the C library's.
_VECTORISED = {"exp", "log", "sin", "cos", "pow", "sinh", "cosh", "tanh"}
_CLEAR_OF_ZERO = 1e-8  # below this, x/√(x² + δ) is a sign in disguise


class Tape(Graph):
    """A kernel's operations as they are written. It simplifies only what changes no bit.

    Its "add", "mul" and "div" are each rounded, and no later stage looks inside them.
    """

    def add(self, a: int, b: int) -> int:
        """a + b. A sum's leading zero stays, since it turns -0 into 0."""
        if b == self.zero or None not in (self.value(a), self.value(b)):
            return super().add(a, b)
        return self.node("add", min(a, b), max(a, b))

    def multiply(self, a: int, b: int) -> int:
        """a·b."""
        values = self.value(a), self.value(b)
        if None not in values or 1.0 in values or -1.0 in values:
            return super().multiply(a, b)
        return self.node("mul", min(a, b), max(a, b))

    def divide(self, a: int, b: int) -> int:
        """a/b."""
        x, y = self.value(a), self.value(b)
        return self.number(x / y) if x is not None and y else self.node("div", a, b)

    def power(self, base: int, exponent: int) -> int:
        """A power. C compilers replace these two, and leave the others to the library."""
        if self.value(exponent) == 2:
            return self.multiply(base, base)
        if self.value(exponent) == -1:
            return self.divide(self.one, base)
        return self.node("call", base, exponent, data="pow")


def relax(tape: Tape, outputs: list[int], graph: Graph) -> dict[int, int]:
    """Copy what ``outputs`` need into ``graph``, freely where that is safe. Gives the new nodes."""
    needed = tape.needed_for(outputs)
    exact = set(tape.needed_for(_at_thresholds(tape, needed)))
    free = {"add": graph.add, "mul": graph.multiply, "div": graph.divide, "pow": graph.power}
    new: dict[int, int] = {}
    for n in needed:
        op, args, data, level = tape.nodes[n]
        arguments, name = [new[arg] for arg in args], str(data) if op == "call" else op
        if op == "neg":
            new[n] = graph.negate(*arguments)
        elif name in free and n not in exact:
            new[n] = free[name](*arguments)
        else:
            data = f"exact_{name}" if name in _VECTORISED and n in exact else data
            new[n] = graph.node(op, *arguments, data=data, level=None if args else level)
    return new


def _at_thresholds(tape: Tape, needed: list[int]) -> list[int]:
    """The values that are compared or truncated, or may come to the edge of a function's domain."""
    found: list[int] = []
    floors: dict[int, float] = {}
    geometric: set[int] = set()
    for n in needed:
        op, args, data, _ = tape.nodes[n]
        name = str(data) if op == "call" else op
        floors[n] = _floor(tape, n, name, [floors[arg] for arg in args])
        if op not in ("w", "c", "call", "div") and geometric.issuperset(args):
            geometric.add(n)

        if name in COMPARISONS or name in _TWO_SIDED or name == "truncate":
            found += args
        elif name == "div":
            # Every kernel divides by its cell's determinant, which is never near zero.
            if floors[args[1]] < _CLEAR_OF_ZERO and args[1] not in geometric:
                found.append(args[1])
        elif name in _POSITIVE_DOMAIN and floors[args[_POSITIVE_DOMAIN[name]]] < _CLEAR_OF_ZERO:
            p = tape.value(args[1]) if name == "pow" else None
            if p is None or p < 0 or p % 1:
                found += args
    return found


def _floor(tape: Tape, node: int, name: str, floors: list[float]) -> float:
    """A lower bound on a value that is not NaN, from those of its arguments."""
    args = tape.nodes[node].args
    if (value := tape.value(node)) is not None:
        return value
    if name == "add":
        return sum(floors)
    if name in ("fmax", "fmin", "select"):
        return max(floors) if name == "fmax" else min(floors[-2:])
    if name == "sqrt":
        return math.sqrt(max(floors[0], 0.0))
    if name == "cosh":
        return 1.0
    if name in ("mul", "div") and min(floors) >= 0:
        return math.prod(floors) if name == "mul" else 0.0
    if name == "pow":
        p = tape.value(args[1])
        if p is not None and p > 0 and floors[0] > 0:
            return min(floors[0], 1.0) ** p
        return 0.0 if floors[0] >= 0 or (p is not None and p % 2 != 1) else -math.inf
    is_square = name == "mul" and args[0] == args[1]
    return 0.0 if is_square or name in ("exp", "fabs") else -math.inf
