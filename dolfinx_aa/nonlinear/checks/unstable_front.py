"""Finds a front that runs into an unstable state, as in Fisher's equation.

Ahead of it the field is tiny and grows at every step, and so does any error there. A norm does
not see such errors. Only a solver that is accurate entry by entry, as the user's is, avoids them.
"""

from typing import Any

import numpy as np

from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.problem import Problem

_OLD_STATES = 4  # enough for BDF4


class FrontWatch:
    """Looks for quiet rows in which a disturbance of the old states would grow."""

    def __init__(self) -> None:
        self._fingerprints: list[set[float]] = []  # of the last incoming states
        self._has_front = False
        self._next_look = 0

    def has_front(self, problem: Problem, start: Iterate) -> bool:
        """Whether this solve has one. Call it once in each."""
        layout = problem.layout
        own = {_fingerprint(start.newton_x[block]) for block in layout.blocks}
        self._fingerprints = [own, *self._fingerprints[: _OLD_STATES - 1]]
        self._next_look -= 1
        # With u = 0, the old states cannot be told from the other coefficients.
        if self._next_look <= 0 and problem.ranks.any(start.newton_x.any()):
            self._has_front = self._look(problem, start)
            self._next_look = problem.tuning.front.interval
        return self._has_front

    def _look(self, problem: Problem, start: Iterate) -> bool:
        layout, tuning = problem.layout, problem.tuning
        sizes = np.abs(start.residual)
        quiet = sizes < layout.spread(tuning.accuracy.hidden * layout.largest(sizes)[0])
        problem.constraints.fill(quiet)

        def are_many(rows: np.ndarray) -> np.ndarray:
            counts = problem.ranks.sum(layout.local_sums(rows.astype(float)))
            return counts > tuning.front.share * layout.field_sizes

        fields = np.flatnonzero(are_many(quiet)).tolist()
        forms = problem.callbacks.forms
        if not fields or forms is None:  # a callback hides its old states
            return bool(fields)
        if not (old_states := self._old_states(problem, forms.residual)):
            return False
        point, nudges = problem.exact(start), problem.nudges(start.x)
        for field in fields:
            own = layout.labels == field
            # With all states shifted the time derivative cancels, and the reaction is left.
            alone = problem.response(point, own, nudges[field])
            together = _shifted_response(problem, point, old_states, field, nudges[field])
            if are_many(quiet & own & ((together / alone).real < -tuning.front.growth)).any():
                return True
        return False

    def _old_states(self, problem: Problem, forms: list[Any]) -> list[tuple[int, np.ndarray]]:
        """The coefficients that hold an incoming state, each with the number of its unknown."""
        known, layout = set().union(*self._fingerprints), problem.layout
        coefficients = {id(w): w for form in forms for w in form._cpp_object.coefficients}
        found = []
        for index, (u, block) in enumerate(zip(layout.functions, layout.blocks, strict=True)):
            for w in coefficients.values():
                values = w.x.array
                is_state = values.size == u.x.array.size and w.x is not u.x._cpp_object
                is_state = is_state and _fingerprint(values[: block.stop - block.start]) in known
                if not problem.ranks.any(not is_state):
                    found.append((index, values))
        return found


def _shifted_response(
    problem: Problem, point: Iterate, states: list[tuple[int, np.ndarray]], label: int, nudge: float
) -> np.ndarray:
    """The response of F to a shift of one field, in the unknown and in its old states alike."""
    field = problem.layout.fields[label]
    arrays = [values for index, values in states if index == field.function]
    saved = [values.copy() for values in arrays]
    try:
        for values, before in zip(arrays, saved, strict=True):
            values[field.cell_dofs] = before[field.cell_dofs] + nudge
        return problem.response(point, problem.layout.labels == label, nudge)
    finally:
        for values, before in zip(arrays, saved, strict=True):
            values[:] = before


def _fingerprint(values: np.ndarray) -> float:
    """Equal for copies, and almost never otherwise."""
    return float(np.abs(values.sum()))
