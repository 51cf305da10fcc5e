"""The stock kernel's element matrices on a few entities, with no global matrix."""

import ctypes
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.spaces import entity_dofs

# Before UFCx 0.10 the last argument is absent, and passing it does no harm.
_TABULATE_TENSOR = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)


class ElementMatrices:
    """Those of one integral of a bilinear form, on spaces without DOF transformations.

    Attributes:
        dofs: The local rows of each entity.
    """

    def __init__(self, form: Any, integral: Integral) -> None:
        native = form._cpp_object
        cells, facets = integral.entities[:, 0::2], integral.entities[:, 1::2]
        self.dofs = entity_dofs(native.function_spaces[0], cells)
        self._columns = entity_dofs(native.function_spaces[1], cells).shape[1]
        self._part = compat.form_of(form, [integral])
        self._tabulate = _TABULATE_TENSOR(integral.pointer)
        nodes = compat.geometry_dofmap(native.mesh)[cells]
        self._coordinates = np.ascontiguousarray(native.mesh.geometry.x[nodes])
        self._facets = np.ascontiguousarray(facets, np.intc)
        self._permutations = np.zeros(cells.shape, np.uint8)
        if native.needs_facet_permutations and integral.kind != "cell":
            self._permutations[:] = compat.facet_permutations(native.mesh)[cells, facets]

    def __call__(self, constants: np.ndarray) -> np.ndarray:
        """The matrices as [entity][row][column], at the coefficients' present values."""
        count, size = self.dofs.shape
        matrices = np.zeros((count, size, self._columns))
        coefficients = compat.pack_only_integral(self._part)
        arrays = matrices, coefficients, self._coordinates, self._facets, self._permutations
        c = constants.ctypes.data
        for A, w, *geometry in zip(*(_shares(array, count) for array in arrays), strict=True):
            self._tabulate(A, w, c, *geometry, None)
        return matrices


def _shares(array: np.ndarray, count: int) -> list[int]:
    """The addresses of so many equal parts of a contiguous array."""
    return (array.ctypes.data + np.arange(count) * array.nbytes // max(count, 1)).tolist()
