"""A copy of the data that a script's callbacks can reach."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.problem.reach import Reach, Variable, is_numeric


class Snapshot:
    """The values at one moment."""

    def __init__(self, reach: Reach) -> None:
        self._arrays = [(array, array.copy()) for array in reach.arrays]
        self._packed = [(form, compat.pack_constants(form)) for form in reach.opaque_forms]
        self._bound: list[tuple[Variable, Any, Any]] = []
        for variable in reach.variables:
            value = variable.get()
            self._bound.append((variable, value, value.copy() if is_numeric(value) else value))

    @property
    def is_restorable(self) -> bool:
        """False if a Constant has changed that cannot be reached."""
        return all(np.array_equal(compat.pack_constants(f), values) for f, values in self._packed)

    def restore(self) -> None:
        """Put them back."""
        for variable, value, copy in self._bound:
            if variable.get() is not value:
                variable.set(value)
            if copy is not value:
                value[...] = copy
        for array, copy in self._arrays:
            array[...] = copy

    def changes(self, rtol: float) -> Iterator[tuple[Variable | None, Any]]:
        """Each value that has since moved by more than this, with its variable if it has one."""
        for array, copy in self._arrays:
            if _differ(array, copy, rtol):
                yield None, array
        for variable, _, copy in self._bound:
            if _differ(now := variable.get(), copy, rtol):
                yield variable, now


def _differ(now: Any, then: Any, rtol: float) -> bool:
    if now is then:
        return False
    if not all(is_numeric(v) or isinstance(v, float | complex | np.inexact) for v in (now, then)):
        return (now is None) != (then is None)
    if np.shape(now) != np.shape(then):
        return True
    if np.array_equal(now, then):
        return False
    now, then = np.nan_to_num(1.0 * now), np.nan_to_num(1.0 * then)
    return bool(np.abs(now - then).max() > rtol * np.abs(then).max())
