"""The states at which a kernel is checked, chosen so that no term of its form stays hidden.

A term can hide behind a factor of zero, beside a far larger term, or in a branch not taken.
"""

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dolfinx_aa.codegen.inputs import Inputs, State
from dolfinx_aa.collective import Collective
from dolfinx_aa.noise import uniform

_AMPLITUDES = (1e-2, 1e-5, 1e-10)  # of the noise; a smaller one follows if the form is not finite
_DOMINANT = 1e12  # lifts a load above a stiffness in SI units
_SHORT_STEP = 1e-3
_NUDGE = 1e-5  # changes the last bits of most values, and its fourth power is below rounding
_MOST_OF_A_KIND = 6  # states
_MOST_ATTEMPTS = 16  # assemblies in search of one finite state
_COMPARISON = re.compile(r"bool \w+ = (\S+) ([<>]=?|[=!]=) (\S+);")
_EXTREMUM = re.compile(r"fm(?:in|ax)\((\S+)(,) (\S+)\);")


class Reference(NamedTuple):
    """A state, the stock assembler's values there, and how many on all ranks are not finite."""

    state: State
    values: np.ndarray
    failures: float


class States:
    """Iterates over references. It is collective, and all ranks take the same steps.

    Args:
        ranks: Those of the form's mesh.
        inputs: What the kernels read.
        code: Their C text.
        stock: The stock assembler's values at a state.
    """

    def __init__(
        self, ranks: Collective, inputs: Inputs, code: str, stock: Callable[[State], np.ndarray]
    ) -> None:
        self._ranks, self._stock = ranks, stock
        self._coefficients = inputs.coefficients
        self._present = [np.where(np.isfinite(v), v, 0.0) for v in inputs.present]
        self._comparisons = _COMPARISON.findall(code) + _EXTREMUM.findall(code)
        self._fractions = uniform(0, len(self._present), 0.25, 0.75)
        coefficients = enumerate(self._present[: inputs.coefficients], 1)
        self._noise = [uniform(seed, values.size) for seed, values in coefficients]
        self._noise += [np.zeros(1)] * (len(self._present) - inputs.coefficients)

    def __iter__(self) -> Iterator[Reference]:
        nearby, amplitude = self._near_present()
        yield nearby
        # At order one no input outweighs another. The mirror image turns each comparison of two.
        balanced = self._towards(nearby, self._between(0.0, 1.0, amplitude))
        yield balanced
        targets = itertools.chain(
            [self._between(1.0, 0.0, amplitude)],
            self._dominated_by_zeros(amplitude),
            (self._between(low, high, amplitude) for low, high in self._intervals()),
            ({k: np.array([value])} for k, value in self._switches()[:_MOST_OF_A_KIND]),
        )
        for target in targets:
            if (reference := self._towards(balanced, target)) is not balanced:
                yield reference

    def rounding_errors(self, reference: Reference) -> np.ndarray:
        """An estimate of those in a reference's values.

        A fourth difference along a short line of states cancels all that is smooth.
        """
        switches = {k for k, _ in self._switches()}
        target = {k: (1 + _NUDGE) * v for k, v in enumerate(reference.state) if k not in switches}
        nudged = self._towards(reference, target)
        line = [reference.values, nudged.values]
        for steps in (2, 3, 4):
            pairs = zip(reference.state, nudged.state, strict=True)
            line.append(self._stock([old + steps * (new - old) for old, new in pairs]))
        return np.abs(np.diff(line, n=4, axis=0)[0])

    def _reference(self, state: State) -> Reference:
        values = self._stock(state)
        failures = self._ranks.total(float(np.count_nonzero(~np.isfinite(values))))
        return Reference(state, values, failures)

    def _near_present(self) -> tuple[Reference, float]:
        """The user's constants, with noise on the coefficients; and the noise's amplitude."""
        tried = []
        for amplitude in _AMPLITUDES:
            state = [
                values + amplitude * (np.abs(values).max(initial=0.0) or 1.0) * noise
                for values, noise in zip(self._present, self._noise, strict=True)
            ]
            reference = self._reference(state)
            tried.append((reference, amplitude))
            if not reference.failures:
                break
        return min(tried, key=lambda pair: pair[0].failures)

    def _towards(self, start: Reference, target: dict[int, np.ndarray]) -> Reference:
        """Move inputs to their targets, except those that bisection finds to break the form.

        Such an input may be the exponent of a negative number, or stand under a root.
        """
        reached = start
        moves = deque([(list(target), 1.0)] if target else [])
        for _ in range(_MOST_ATTEMPTS):
            if not moves:
                break
            moved, step = moves.popleft()
            state = list(reached.state)
            for k in moved:
                state[k] = (1 - step) * state[k] + step * target[k]
            attempt = self._reference(state)
            if attempt.failures <= reached.failures:
                reached = attempt
            elif len(moved) > 1:
                half = len(moved) // 2
                moves += (moved[:half], step), (moved[half:], step)
            elif step == 1.0:
                moves.append((moved, _SHORT_STEP))
        return reached

    def _between(self, low: float, high: float, amplitude: float) -> dict[int, np.ndarray]:
        """A value of its own for each input, well inside an interval."""
        return {
            k: low + (high - low) * (self._fractions[k] + amplitude * noise)
            for k, noise in enumerate(self._noise)
        }

    def _dominated_by_zeros(self, amplitude: float) -> Iterator[dict[int, np.ndarray]]:
        """An input that is zero now may come to have any size, so each is made huge in turn."""
        is_set = self._ranks.sum(np.array([values.any() for values in self._present], float))
        zeros = np.flatnonzero(is_set == 0).tolist()
        huge = self._between(0.0, _DOMINANT, amplitude)
        for first in range(_MOST_OF_A_KIND):
            yield {k: huge[k] for k in zeros[first::_MOST_OF_A_KIND]}

    def _intervals(self) -> list[tuple[float, float]]:
        """Those into which the literals of the kernels' comparisons cut the real line."""
        cuts = sorted({x for a, _, b in self._comparisons for x in _literals(a, b)})
        if not cuts:
            return []
        below = cuts[0] - (abs(cuts[0]) or 1.0)
        above = cuts[-1] + (abs(cuts[-1]) or 1.0)
        intervals = [pair for pair in itertools.pairwise([below, *cuts, above]) if pair != (0, 1)]
        return intervals[:: 1 + (len(intervals) - 1) // _MOST_OF_A_KIND]

    def _switches(self) -> list[tuple[int, float]]:
        """Each input that is a constant tested for equality, with the literal of that test."""
        settings = {
            (self._coefficients + int(entry), value)
            for a, op, b in self._comparisons
            if op in ("==", "!=")
            for entry in re.findall(r"\bc\[(\d+)\]", f"{a} {b}")
            for value in _literals(a, b)
        }
        return sorted(settings)


def _literals(*operands: str) -> Iterator[float]:
    for operand in operands:
        with suppress(ValueError):
            yield float(operand)
