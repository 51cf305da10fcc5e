"""Fused assembly of a Jacobian into the script's own PETSc matrix, in double precision."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.codegen import aij
from dolfinx_aa.codegen.check import require_agreement, require_known_maps
from dolfinx_aa.codegen.faults import describe, guarded
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.codegen.positions import Constraints, Piece, Positions, Recipe
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.vector import agreed_integrals
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported, all_of
from dolfinx_aa.jit.native import Native

_CHECKED_ENTRIES = 3000  # of element matrices, for each integral and rank
_FEWEST_CHECKED = 12  # entities
_SET_UP_ENTRIES = 300_000  # what the stock assembler does in the time of a set-up
_UNKNOWN_STORAGE = "PETSc does not store its matrix as expected"

Fused = dict[tuple[int, int], tuple[Any, list[Kernel]]]
"""The form and the kernels of each block that has a form."""


class MatrixAssembler:
    """Assembles rows of compiled bilinear forms, or None, as DOLFINx does. All is collective.

    It keeps no communicator, since it may outlive the solver that owns one.

    Attributes:
        work: Vector operations that one assembly makes on this rank, counted for each entity.

    Raises:
        Unsupported: The Jacobian must go to the stock assembler.
    """

    def __init__(
        self, ranks: Collective, blocks: Sequence[Sequence[Any]], kind: type[Kernel] = Kernel
    ) -> None:
        self._kind = kind
        with guarded(ranks) as ranks:
            self._set_up(ranks, blocks)

    def _set_up(self, ranks: Collective, blocks: Sequence[Sequence[Any]]) -> None:
        forms = {
            (i, j): form
            for i, row in enumerate(blocks)
            for j, form in enumerate(row)
            if form is not None
        }
        self._shape = len(blocks), len(blocks[0])
        if tuple(len({place[axis] for place in forms}) for axis in (0, 1)) != self._shape:
            raise Unsupported("a whole row or column of its blocks is None")
        integrals = {place: agreed_integrals(ranks, form) for place, form in forms.items()}
        makers: list[Callable[[], Any]] = [partial(Native, ranks, "codegen/positions.c")]
        for place, form in forms.items():
            makers += [partial(self._kind, ranks, form, i, "jacobian") for i in integrals[place]]
        made = iter(all_of(makers))
        self._call: Native = next(made)
        self._fused: Fused = {
            place: (form, [next(made) for _ in integrals[place]]) for place, form in forms.items()
        }
        self.work = sum(k.work for _, kernels in self._fused.values() for k in kernels)
        for place, (form, kernels) in self._fused.items():
            if kernels:
                self._check(ranks, form, integrals[place], kernels)
        self._whole = _Filler(self._call, self._fused)
        self._nested = {p: _Filler(self._call, {p: f}) for p, f in self._fused.items()}

    def assemble(self, ranks: Collective, matrix: Any, bcs: Sequence[Any] | None) -> bool:
        """Overwrite ``matrix`` with the Jacobian at the coefficients' present values.

        Dirichlet rows and columns are zero, with 1 on the diagonal.

        Returns:
            False, on all ranks, if the stock assembler must fill this matrix.

        Raises:
            Unsupported: It must fill every matrix, since something has gone wrong.
        """
        bcs = [getattr(bc, "_cpp_object", bc) for bc in bcs or ()]
        if matrix.getType() != "nest":
            return self._whole.fill(ranks, matrix, bcs)
        if matrix.getNestSize() != self._shape:
            return False
        for place in itertools.product(*map(range, self._shape)):
            block = matrix.getNestSubMatrix(*place)
            if place in self._nested:
                if not block or not self._nested[place].fill(ranks, block, bcs):
                    return False
            elif block:
                block.zeroEntries()
        matrix.assemble()
        return True

    def recipe(self, matrix: Any) -> Recipe | None:
        """The last assembly, for C code to repeat, if it was of this matrix on one rank."""
        return self._whole.recipe(matrix)

    def _check(
        self, ranks: Collective, form: Any, integrals: list[Integral], kernels: list[Kernel]
    ) -> None:
        require_known_maps(ranks, form, integrals)
        reference = form
        if compat.can_split(form):
            integrals = list(map(_sample, integrals, kernels))
            kernels = [self._kind(ranks, form, integral, "jacobian") for integral in integrals]
            reference = compat.form_of(form, integrals)
        ranks.any(False)  # as `guarded` asks
        matrix = fem.petsc.create_matrix(reference, "aij")
        filler = _Filler(self._call, {(0, 0): (form, kernels)})

        def stock(constants: np.ndarray) -> np.ndarray:
            matrix.zeroEntries()
            compat.add_to_matrix(matrix, reference, constants)
            ranks.any(False)
            matrix.assemble()
            return aij.entries(matrix)

        def fused(constants: np.ndarray) -> np.ndarray:
            if not filler.fill(ranks, matrix, [], lambda _: constants):
                raise Unsupported(_UNKNOWN_STORAGE)
            return aij.entries(matrix)

        try:
            if not aij.is_handled(matrix):
                raise Unsupported(_UNKNOWN_STORAGE)
            require_agreement(ranks, form, integrals, stock, fused)
        finally:
            matrix.destroy()


def pays_at_once(blocks: Sequence[Sequence[Any]]) -> bool:
    """Whether setting up and assembling once is quicker than the stock assembler."""
    entries = 0
    for form in (form._cpp_object for row in blocks for form in row if form is not None):
        cells = form.mesh.topology.index_map(form.mesh.topology.dim).size_global
        widths = [V.dofmap.dof_layout.num_dofs * V.dofmap.bs for V in form.function_spaces]
        entries += cells * math.prod(widths) // form.mesh.comm.size
    return entries > _SET_UP_ENTRIES


def _sample(integral: Integral, kernel: Kernel) -> Integral:
    (rows, height), (columns, width) = kernel.nodes()
    entries = rows.shape[1] * height * columns.shape[1] * width
    return integral.sample(max(_FEWEST_CHECKED, _CHECKED_ENTRIES // entries))


class _Filler:
    """Fills one AIJ matrix with some blocks, and keeps what it knows of the last such matrix."""

    def __init__(self, call: Native, fused: Fused) -> None:
        self._call, self._fused = call, fused
        self._spaces = [
            {place[axis]: f._cpp_object.function_spaces[axis] for place, (f, _) in fused.items()}
            for axis in (0, 1)
        ]
        self._ranges = rows, columns = [_ranges(spaces) for spaces in self._spaces]
        self._pieces = [
            Piece(kernel, rows[i], columns[j])
            for (i, j), (_, kernels) in fused.items()
            for kernel in kernels
        ]
        self._positions: Positions | None = None
        self._bcs: list[Any] | None = None
        self._has_diagonal = False

    def fill(
        self,
        ranks: Collective,
        matrix: Any,
        bcs: list[Any],
        constants_of: Callable[[Any], np.ndarray] = compat.pack_constants,
    ) -> bool:
        if not aij.is_handled(matrix):
            return False
        positions = self._positions
        if positions is None or ranks.any(positions.identity != aij.identity(matrix)):
            self._positions = self._bcs = None
            with guarded(ranks) as careful:
                self._keep_stock_pattern(careful, matrix)
                positions = Positions(careful, self._call, matrix, self._pieces)
            self._positions = positions
        if not positions.is_usable:
            return False
        known, problem = self._bcs, None
        if known is None or len(known) != len(bcs) or not all(map(operator.is_, known, bcs)):
            try:  # one rank may be here alone
                self._has_diagonal, self._bcs = positions.constrain(self._constraints(bcs)), bcs
            except Exception as error:
                self._has_diagonal, problem = False, describe(error)
        if ranks.any(not self._has_diagonal):
            if problem := ranks.first(problem):
                raise Unsupported(problem)
            return False
        constants = []
        for form, kernels in self._fused.values():
            constants += [constants_of(form)] * len(kernels)
        positions.fill(matrix, constants)
        return True

    def recipe(self, matrix: Any) -> Recipe | None:
        if self._positions is None or not (self._positions.is_usable and self._has_diagonal):
            return None
        forms = [form for form, kernels in self._fused.values() for _ in kernels]
        return self._positions.recipe(matrix, forms)

    def _keep_stock_pattern(self, ranks: Collective, matrix: Any) -> None:
        """DOLFINx stores stray zeros for a facet's missing side, and may need their room."""
        kernels = [k for f, own in self._fused.values() if compat.couples_meshes(f) for k in own]
        lacks_cells = any((nodes < 0).any() for k in kernels for nodes, _ in k.nodes())
        if ranks.any(lacks_cells and not matrix.assembled):
            rows, columns = map(sorted, self._spaces)
            forms = {place: form for place, (form, _) in self._fused.items()}
            compat.add_blocks(matrix, [[forms.get((i, j)) for j in columns] for i in rows])
            matrix.assemble()
            matrix.zeroEntries()  # in case the stock assembler must go on

    def _constraints(self, bcs: list[Any]) -> Constraints:
        masks = [np.zeros(max(r.stop for r in ranges.values()), bool) for ranges in self._ranges]
        diagonal = [np.zeros(0, int)]
        for bc in bcs:
            dofs = bc.dof_indices()[0]  # its count of those owned is too high in DOLFINx 0.9
            for mask, spaces, ranges in zip(masks, self._spaces, self._ranges, strict=True):
                for k, space in spaces.items():
                    if space.contains(bc.function_space):
                        mask[ranges[k]][dofs] = True
            for (i, _), (form, _) in self._fused.items():
                test, trial = form._cpp_object.function_spaces
                if test is trial and test.contains(bc.function_space):
                    owned = test.dofmap.index_map.size_local * test.dofmap.index_map_bs
                    diagonal.append(self._ranges[0][i].start + dofs[dofs < owned])
        return Constraints(masks[0], masks[1], np.concatenate(diagonal))


def _ranges(spaces: dict[int, Any]) -> dict[int, slice]:
    """DOLFINx numbers local rows block after block, each with its ghosts."""
    ranges, start = {}, 0
    for k, space in sorted(spaces.items()):
        nodes = space.dofmap.index_map
        stop = start + (nodes.size_local + nodes.num_ghosts) * space.dofmap.index_map_bs
        ranges[k], start = slice(start, stop), stop
    return ranges
