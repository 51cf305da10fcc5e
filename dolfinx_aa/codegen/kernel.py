"""One integral's fused kernel, bound to its mesh entities."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.emitter import Access, Signature, Target, emit
from dolfinx_aa.codegen.faults import guarded
from dolfinx_aa.codegen.sharing import Shared
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.spaces import cells_on, on_cells, signs_of
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, compiler
from dolfinx_aa.jit.native import address, function_address, words

_NO_PATTERN = [None] * 3
_geometries: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


class Kernel:
    """Assembles one integral. It reads geometry and coefficients in place, so none go stale.

    Construction is collective. ``generate`` writes its C, from FFCx's and the signature.

    Attributes:
        library: What that has been compiled into.
        work: Vector operations that one call makes on this rank, counted for each entity.
        remarks: What makes it slower than it could be on this rank's processor.

    Raises:
        Unsupported: The integral must go to the stock assembler.
    """

    def __init__(
        self,
        ranks: Collective,
        form: Any,
        integral: Integral,
        target: Target,
        generate: Callable[[str, Signature], str] = emit,
    ) -> None:
        with guarded(ranks) as self._ranks:
            self._set_up(form, integral, target, generate)

    def _set_up(
        self, form: Any, integral: Integral, target: Target, generate: Callable[..., str]
    ) -> None:
        ranks, native = self._ranks, form._cpp_object
        self._native = native
        if target in ("matrix", "diagonal"):
            _require_plain(form, integral, target)
        self._entities, self._groups = _grouped(native, integral)
        self._cells = np.ascontiguousarray(self._entities[:, 0::2])
        self._maps = [on_cells(_geometry_nodes(native.mesh), self._cells)]
        self._known: list[tuple[Any, Access]] = []
        self._signature = Signature(
            target,
            self._access(native.function_spaces[0]),
            Access(0, self._maps[0].shape[1], 3),
            tuple(
                self._access(w.function_space, is_read=k in integral.active)
                for k, w in enumerate(native.coefficients)
            ),
            self._access(native.function_spaces[1]) if target == "jacobian" else None,
            ranks.size > 1 and target == "jacobian",
        )
        self._arrays = [native.mesh.geometry.x, *(w.x.array for w in native.coefficients)]
        self._load(form, integral, generate)
        self._function = self.library.assemble
        self._function.restype = None
        self._copies: list[tuple[np.ndarray, np.ndarray]] = []
        self._lacks_rows = False
        if compat.couples_meshes(form):
            self._allow_missing_cells(self.library, integral)
        self._tables = [_addresses(self._maps), _addresses(self._arrays)]
        fixed = _addresses([self._groups, *self._tables, self._scratch]).tolist()
        self._fixed: tuple[Any, ...] = (
            ctypes.c_int64(len(self._groups)),
            *map(ctypes.c_void_p, fixed),
        )

    def _load(self, form: Any, integral: Integral, generate: Callable[..., str]) -> None:
        body = integral.body
        if integral.shared:
            body = integral.shared.body
            self._pass_constants(integral.shared)
        identity = body + repr(self._signature) + generate.__name__
        library = compiler.load(self._ranks, identity, partial(generate, body, self._signature))
        self.library = library
        self.work = ctypes.c_int64.in_dll(library, "work").value * len(self._cells)
        self.remarks = compiler.shortfalls(library)
        self._scratch = np.empty(ctypes.c_int64.in_dll(library, "scratch_size").value)

    def add_to(self, out: np.ndarray, constants: np.ndarray, *pattern: np.ndarray) -> None:
        """Add the integral to a local vector, or to the values of a matrix with this pattern."""
        for copy, values in self._copies:
            copy[:] = values
        target = _padded(len(out), self._signature.test.block) if self._lacks_rows else out
        extra = [*map(_pointer, (*pattern, self._cells)), None][:3] if pattern else _NO_PATTERN
        self._function(*self._fixed, _pointer(constants), _pointer(target), *extra)
        if self._lacks_rows:
            out += target

    def adder(self, rows: np.ndarray, offsets: np.ndarray) -> Callable[[np.ndarray], None]:
        """`add_to` for one matrix, as a function of the constants."""
        function, fixed, copies = self._function, self._fixed, self._copies
        rest = *map(_pointer, (rows, offsets, self._cells)), None

        def add(constants: np.ndarray, _kept: Any = (rows, offsets)) -> None:
            for copy, values in copies:
                copy[:] = values
            function(*fixed, _pointer(constants), *rest)

        return add

    def call(self, constants: np.ndarray, out: np.ndarray, *offsets: np.ndarray) -> list[int]:
        """`add_to` for C code to make, as in `Native.call`.

        Raises:
            Unsupported: It needs Python's help.
        """
        if self._copies or self._lacks_rows:
            raise Unsupported("a submesh lies on one side of its facets only")
        rest = (*offsets, self._cells) if offsets else ()
        fixed = (each.value or 0 for each in self._fixed)
        return words(function_address(self._function), *fixed, constants, out, *rest)

    def nodes(self) -> list[tuple[np.ndarray, int]]:
        """Of the test and the trial space: the nodes of each entity, and the block size."""
        accesses = filter(None, (self._signature.test, self._signature.trial))
        return [(self._maps[access.map], access.block) for access in accesses]

    def _access(self, space: Any, is_read: bool = True) -> Access:
        """Register a map from entities to nodes; spaces with one dofmap share its indices."""
        dofmap = space.dofmap
        width = dofmap.map().shape[1] * self._cells.shape[1]
        if not is_read:
            return Access(-1, width, dofmap.bs)
        for known, access in self._known:
            if known is dofmap:
                return access
        cells = cells_on(space.mesh, self._native.mesh, self._entities)
        access = Access(len(self._maps), width, dofmap.bs)
        self._maps.append(on_cells(dofmap.map(), cells))
        if space.element.needs_dof_transformations:
            self._ranks.any(False)  # as `guarded` asks
            signs = signs_of(self._native, space)
            if self._ranks.any(signs is None) or signs is None:
                raise Unsupported("an element's DOF transformations do more than change signs")
            access = access._replace(signs=len(self._maps))
            self._maps.append(on_cells(signs, cells))
        self._known.append((dofmap, access))
        return access

    def _pass_constants(self, shared: Shared) -> None:
        if shared.places:
            access = Access(len(self._maps), len(shared.places), 1)
            self._signature = self._signature._replace(constants=access)
            self._maps.append(np.array(shared.places, np.int32))
            self._arrays.append(np.array(shared.literals))

    def _allow_missing_cells(self, library: ctypes.CDLL, integral: Integral) -> None:
        """A submesh may lie on one side of a facet only. On the other, its nodes are -1."""
        signature = self._signature
        for k in integral.active:
            access, values = signature.coefficients[k], self._arrays[k + 1]
            if (self._maps[access.map] < 0).any():
                self._arrays[k + 1] = _padded(len(values), access.block)
                self._copies.append((self._arrays[k + 1], values))
        missing = [(nodes < 0).any(axis=0) for nodes, _ in self.nodes()]
        if signature.trial is None:
            self._lacks_rows = bool(missing[0].any())
            return
        lacking = np.concatenate(missing)
        written = np.array((ctypes.c_bool * len(lacking)).in_dll(library, "written_nodes"))
        if self._ranks.any((lacking & written).any()):
            raise Unsupported("it has terms on cells that its spaces lack")


def _require_plain(form: Any, integral: Integral, target: Target) -> None:
    if target == "matrix" and integral.kind == "interior_facet":
        raise Unsupported("it couples neighbouring cells")
    if compat.couples_meshes(form):
        raise Unsupported("it couples several meshes")
    if not compat.can_split(form):
        raise Unsupported("it has too many coefficients to be checked on a sample")
    if form._cpp_object.function_spaces[0].element.needs_dof_transformations:
        raise Unsupported("its element needs DOF transformations")


def _padded(size: int, block: int) -> np.ndarray:
    """Zeros, with room for node -1 before them."""
    return np.ndarray(size, float, np.zeros(block + size + 1), offset=8 * block)


def _geometry_nodes(mesh: Any) -> np.ndarray:
    """DOLFINx may give a new copy each time. Kernels share one, and keep its mesh alive."""
    key = mesh.geometry.x.ctypes.data
    if (nodes := _geometries.get(key)) is None or not len(mesh.geometry.x):
        nodes = _geometries[key] = compat.geometry_dofmap(mesh)
    return nodes


def _pointer(array: np.ndarray) -> ctypes.c_void_p | None:
    return ctypes.c_void_p(address(array)) if array.size else None


def _addresses(arrays: list[np.ndarray]) -> np.ndarray:
    return np.array([array.ctypes.data for array in arrays], np.uintp)


def _grouped(native: Any, integral: Integral) -> tuple[np.ndarray, np.ndarray]:
    """Sort entities so that all lanes read the same tables.

    Returns:
        The entities, and for each group: start, end, two local facet numbers
        and two permutations.
    """
    entities = integral.entities
    cells, facets = entities[:, 0::2], entities[:, 1::2]
    if integral.kind == "cell":
        groups = np.array([[0, len(cells), 0, 0, 0, 0]], np.int32)
        return np.asarray(entities, np.int32), groups
    keys = np.zeros((len(cells), 4), np.int32)
    keys[:, : facets.shape[1]] = facets
    if native.needs_facet_permutations:
        keys[:, 2 : 2 + facets.shape[1]] = compat.facet_permutations(native.mesh)[cells, facets]
    code = keys @ np.array([1 << 24, 1 << 16, 1 << 8, 1])
    order = np.argsort(code, kind="stable")
    _, starts, counts = np.unique(code[order], return_index=True, return_counts=True)
    groups = np.column_stack([starts, starts + counts, keys[order[starts]]])
    return np.asarray(entities[order], np.int32), np.ascontiguousarray(groups, np.int32)
