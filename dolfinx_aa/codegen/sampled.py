"""A residual and its Jacobian on a sample of the mesh, by the stock kernels and with no matrix."""

from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.faults import refusing_on_error
from dolfinx_aa.codegen.source import integrals_of
from dolfinx_aa.codegen.tensors import ElementMatrices
from dolfinx_aa.jit import Unsupported

_FEWEST, _MOST = 24, 200  # entities
_ENTRIES = 100_000  # of their element matrices, which the stock kernel is slow to make


class SampledForms:
    """This rank's share of both, at the coefficients' present values.

    Raises:
        Unsupported: They cannot be sampled.
    """

    @refusing_on_error()
    def __init__(self, residual: Any, jacobian: Any) -> None:
        space = compat.spaces(residual)[0]
        can_split = compat.can_split(residual) and compat.can_split(jacobian)
        if not can_split or space.element.needs_dof_transformations:
            raise Unsupported("the forms cannot be sampled")
        width = space.dofmap.dof_layout.num_dofs * space.dofmap.bs
        count = min(max(_ENTRIES // width**2, _FEWEST), _MOST)
        of_residual, of_jacobian = (
            [integral.sample(count) for integral in integrals_of(form)]
            for form in (residual, jacobian)
        )
        self._part = compat.form_of(residual, of_residual)
        self._matrices = [ElementMatrices(jacobian, integral) for integral in of_jacobian]
        self._constants = compat.pack_constants(residual), compat.pack_constants(jacobian)
        index_map = space.dofmap.index_map
        self._size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs

    def residual(self) -> np.ndarray:
        """F."""
        compat.add_to_vector(out := np.zeros(self._size), self._part, self._constants[0])
        return out

    def jacobian_times(self, local: np.ndarray) -> np.ndarray:
        """J times a vector that has its ghost entries."""
        out = np.zeros(self._size)
        for each in self._matrices:
            products = np.einsum("eij,ej->ei", each(self._constants[1]), local[each.dofs])
            np.add.at(out, each.dofs, products)
        return out
