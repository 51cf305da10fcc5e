"""C's integers, held as the doubles of a traced kernel.

FFCx declares a value `int` if all its operands are, so the quotient, root or power of
``conditional(x < 0.5, 1, 3)`` is truncated. Such values stem from literals and conditions alone.
So all that they can be is known, and a kernel is refused where C gives one of them no meaning.
"""

import itertools
import math
import operator
from collections.abc import Callable

from dolfinx_aa.codegen.exact import CONDITIONS, Tape
from dolfinx_aa.jit import Unsupported

_INT_LIMIT, _LONG_LIMIT = 2**31, 2**63
_MOST_COMBINATIONS = 10_000
_OPERATIONS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "truncate": math.trunc,
    "fmin": min,
    "fmax": max,
}


class Integers:
    """Adds integer values to a tape."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._known: dict[int, set[float]] = {}

    def literal(self, text: str) -> int:
        """The node of an integer literal."""
        if int(text) >= _LONG_LIMIT:
            raise Unsupported(f"the integer {text} is too large for C")
        return self._tape.number(int(text))

    def truncated(self, node: int) -> int:
        """A value rounded towards zero, as C's division and conversion to `int` do."""
        if (value := self._tape.value(node)) is not None:
            return self._tape.number(math.trunc(value))
        return self._tape.node("truncate", self.within_range(node))

    def within_range(self, node: int) -> int:
        """The same node, if an `int` can hold whatever it may be."""
        if not all(abs(value) < _INT_LIMIT for value in self._possible(node)):
            raise Unsupported("an integer in the kernel may overflow")
        return node

    def _possible(self, node: int) -> set[float]:
        if node not in self._known:
            self._known[node] = self._enumerate(node)
        return self._known[node]

    def _enumerate(self, node: int) -> set[float]:
        op, args, data, _ = self._tape.nodes[node]
        name = str(data) if op == "call" else op
        if (value := self._tape.value(node)) is not None:
            return {value}
        if name in CONDITIONS:
            return {0.0, 1.0}
        if name == "select":
            return self._possible(args[1]) | self._possible(args[2])
        function = _OPERATIONS.get(name) or getattr(math, name, None)
        operands = [self._possible(arg) for arg in args]
        if function is None or math.prod(map(len, operands)) > _MOST_COMBINATIONS:
            raise Unsupported("the range of an integer in the kernel is not known")
        try:
            return set(itertools.starmap(function, itertools.product(*operands)))
        except (ArithmeticError, ValueError) as error:
            raise Unsupported(f"an integer in the kernel may be undefined ({error})") from error
