"""One integral's fused kernel, bound to its mesh entities."""

import ctypes
from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.emitter import Access, Signature, Target, emit
from dolfinx_aa.codegen.source import Integral, known_dolfinx
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, compiler
from dolfinx_aa.jit.native import address


class Kernel:
    """Assembles one integral. It reads geometry and coefficients in place, so none go stale.

    Construction is collective.

    Attributes:
        work: Vector operations that one call makes on this rank, counted for each entity.
        remarks: What makes it slower than it could be on this rank's processor.

    Raises:
        Unsupported: The integral must go to the stock assembler.
    """

    @known_dolfinx()
    def __init__(self, ranks: Collective, form: Any, integral: Integral, target: Target) -> None:
        native = form._cpp_object
        if target == "matrix" and integral.kind == "interior_facet":
            raise Unsupported("it couples neighbouring cells")
        spaces = [w.function_space for w in native.coefficients]
        if any(spaces[i].element.needs_dof_transformations for i in integral.active):
            raise Unsupported("a coefficient's element needs DOF transformations")

        self._cells, self._groups = _grouped(native, integral)
        self._maps: list[np.ndarray] = []
        self._map_owners: list[object] = []
        test, trial = native.function_spaces[0].dofmap, native.function_spaces[-1].dofmap
        signature = Signature(
            target,
            self._access(test, test.map(), test.bs),
            self._access(None, compat.geometry_dofmap(native.mesh), 3),
            tuple(self._access(s.dofmap, s.dofmap.map(), s.dofmap.bs) for s in spaces),
            self._access(trial, trial.map(), trial.bs) if target == "jacobian" else None,
            ranks.size > 1 and target == "jacobian",
        )
        self._signature = signature
        library = compiler.load(
            ranks, integral.body + repr(signature), partial(emit, integral.body, signature)
        )
        self.work = ctypes.c_int64.in_dll(library, "work").value * len(self._cells)
        self.remarks = compiler.shortfalls(library)
        self._scratch = np.empty(ctypes.c_int64.in_dll(library, "scratch_size").value)
        self._function = library.assemble
        self._function.restype = None
        self._function.argtypes = [ctypes.c_int64] + 9 * [ctypes.c_void_p]
        self._arrays = [native.mesh.geometry.x, *(w.x.array for w in native.coefficients)]
        self._tables = [_addresses(self._maps), _addresses(self._arrays)]
        self._fixed = len(self._groups), *_addresses([self._groups, *self._tables]).tolist()
        self._fixed += (self._scratch.ctypes.data,)

    def add_to(self, out: np.ndarray, constants: np.ndarray, *pattern: np.ndarray) -> None:
        """Add the integral to a local vector, or to the values of a matrix with this pattern."""
        extra = [*map(address, (*pattern, self._cells)), None, None]
        self._function(*self._fixed, address(constants), address(out), *extra[:3])

    def nodes(self) -> list[tuple[np.ndarray, int]]:
        """Of the test and the trial space: the nodes of each entity, and the block size."""
        accesses = filter(None, (self._signature.test, self._signature.trial))
        count = len(self._cells)
        return [(self._maps[a.map].reshape(-1, a.width)[:count], a.block) for a in accesses]

    def _access(self, owner: object, dofmap: np.ndarray, block: int) -> Access:
        """Register a map from entities to nodes; spaces with one dofmap share its indices."""
        width = dofmap.shape[1] * self._cells.shape[1]
        for index, known in enumerate(self._map_owners):
            if known is owner:
                return Access(index, width, block)
        cells = self._cells.ravel()
        leading = self._cells.shape[1] == 1 and np.array_equal(cells, np.arange(len(cells)))
        self._maps.append(np.ascontiguousarray(dofmap if leading else dofmap[cells], np.int32))
        self._map_owners.append(owner)
        return Access(len(self._maps) - 1, width, block)


def _addresses(arrays: list[np.ndarray]) -> np.ndarray:
    return np.array([array.ctypes.data for array in arrays], np.uintp)


def _grouped(native: Any, integral: Integral) -> tuple[np.ndarray, np.ndarray]:
    """Sort entities so that all lanes read the same tables.

    Returns:
        The cells of each entity, and for each group: start, end, two local facet numbers
        and two permutations.
    """
    entities = integral.entities
    cells, facets = entities[:, 0::2], entities[:, 1::2]
    if integral.kind == "cell":
        groups = np.array([[0, len(cells), 0, 0, 0, 0]], np.int32)
        return np.ascontiguousarray(cells, np.int32), groups
    keys = np.zeros((len(cells), 4), np.int32)
    keys[:, : facets.shape[1]] = facets
    if native.needs_facet_permutations:
        keys[:, 2 : 2 + facets.shape[1]] = compat.facet_permutations(native.mesh)[cells, facets]
    code = keys @ np.array([1 << 24, 1 << 16, 1 << 8, 1])
    order = np.argsort(code, kind="stable")
    _, starts, counts = np.unique(code[order], return_index=True, return_counts=True)
    groups = np.column_stack([starts, starts + counts, keys[order[starts]]])
    return np.ascontiguousarray(cells[order], np.int32), np.ascontiguousarray(groups, np.int32)
