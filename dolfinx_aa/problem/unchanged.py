"""Notices that a matrix already holds the Jacobian that is asked for, as in a linear problem.

The matrix is then left alone. PETSc counts the changes of a matrix, so its factor is kept too.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen import aij
from dolfinx_aa.collective import Collective


class _Assembly(NamedTuple):
    version: tuple[int, ...]
    bcs: list[Any]
    inputs: list[np.ndarray]


class LastAssembly:
    """What some fused forms were last assembled from, and into which matrix."""

    def __init__(self, forms: list[Any]) -> None:
        self._forms = forms
        self._last: _Assembly | None = None
        self._changes = 0  # in a row
        self._is_off = False

    def still_holds(self, ranks: Collective, matrix: Any, bcs: list[Any]) -> bool:
        """Whether assembling would give the very same matrix. Collective."""
        if (last := self._last) is None:
            return False
        is_same = (
            last.version == aij.version(matrix)
            and len(bcs) == len(last.bcs)
            and all(map(operator.is_, bcs, last.bcs))
            and all(map(np.array_equal, self._inputs(), last.inputs))
        )
        if ranks.any(not is_same):
            self._last = None
            return False
        self._changes = 0
        return True

    def remember(self, matrix: Any, bcs: list[Any]) -> None:
        """Take an assembly; ever more rarely, while each differs from the last."""
        self._changes += 1
        # A nest does not count the changes of its blocks.
        if self._changes.bit_count() == 1 and not self._is_off and aij.is_handled(matrix):
            copies = [array.copy() for array in self._inputs()]
            self._last = _Assembly(aij.version(matrix), list(bcs), copies)

    def switch_off(self) -> None:
        """From now on, the matrix may be written without PETSc's knowledge."""
        self._last, self._is_off = None, True

    def _inputs(self) -> list[np.ndarray]:
        natives = [form._cpp_object for form in self._forms]
        arrays = [w.x.array for native in natives for w in native.coefficients]
        arrays += [native.mesh.geometry.x for native in natives]
        distinct = {(array.ctypes.data, array.size): array for array in arrays}
        return [*distinct.values(), *map(compat.pack_constants, self._forms)]
