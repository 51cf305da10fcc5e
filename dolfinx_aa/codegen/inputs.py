"""Evaluates a form at other values of its coefficients and constants than the user's."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.spaces import dofs_on

T = TypeVar("T")
State = list[np.ndarray]
"""The values of each coefficient, and then each entry of the constants as an array of one."""


class Inputs:
    """What some integrals of a form read.

    Attributes:
        present: The user's values.
        coefficients: How many of the inputs are coefficients.
    """

    def __init__(self, form: Any, integrals: list[Integral]) -> None:
        native = form._cpp_object
        self._places = [
            (w.x.array, dofs_on(w.function_space, native.mesh, integrals))
            for w in native.coefficients
        ]
        self.coefficients = len(self._places)
        self.present: State = [array[dofs] for array, dofs in self._places]
        self.present.extend(compat.pack_constants(form).reshape(-1, 1))

    def evaluate(self, function: Callable[[np.ndarray], T], state: State) -> T:
        """Call ``function`` with a state's packed constants, while the coefficients hold theirs.

        The user's constants are never written. DOLFINx packs only from a form's own coefficients,
        so those are, and are put back.
        """
        constants = np.array(state[self.coefficients :], float).ravel()
        try:
            self._write(state)
            value = function(constants)
            self._write(self.present)  # an interrupt could cut this short in a `finally`
        except BaseException:
            self._write(self.present)
            raise
        return value

    def _write(self, state: State) -> None:
        for (array, dofs), values in zip(self._places, state, strict=False):
            array[dofs] = values
