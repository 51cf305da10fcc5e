"""The fused assemblers of the user's forms.

They are kept with each form, so that a new solver at every step does not check the kernels again.
"""

import copy
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from dolfinx_aa.codegen.jacobian import MatrixAssembler, pays_at_once
from dolfinx_aa.codegen.positions import Recipe
from dolfinx_aa.codegen.stand_in import StandIn
from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Deferred, Unsupported, compiler, schedule
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.unchanged import LastAssembly

_vectors: WeakKeyDictionary[Any, VectorAssembler] = WeakKeyDictionary()
_matrices: WeakKeyDictionary[Any, tuple[list[Any], MatrixAssembler]] = WeakKeyDictionary()
_vector_stand_ins: WeakKeyDictionary[Any, VectorAssembler] = WeakKeyDictionary()
_matrix_stand_ins: WeakKeyDictionary[Any, tuple[list[Any], MatrixAssembler]] = WeakKeyDictionary()


def is_set_up(form: Any) -> bool:
    """Whether this rank has an assembler for a linear form already."""
    return form in _vectors


def vector_assembler(layout: Layout, form: Any) -> VectorAssembler:
    """That of a linear form. Collective."""
    if not layout.may_compile:
        return VectorAssembler(layout.ranks, form, layout.why_not_compiled)
    if not layout.ranks.any(form not in _vectors):
        return _vectors[form]
    waiting = schedule.active()
    refusals = waiting and waiting.refusals
    assembler = VectorAssembler(layout.ranks, copy.copy(form))
    is_deferred = refusals != (waiting and waiting.refusals)
    if not assembler.kernels and layout.ranks.any(is_deferred or compiler.has_failed()):
        if layout.ranks.any(form not in _vector_stand_ins):
            _vector_stand_ins[form] = VectorAssembler(layout.ranks, copy.copy(form), kind=StandIn)
        assembler.stand_in = _vector_stand_ins[form]
    if not is_deferred:
        _vectors[form] = assembler
        _vector_stand_ins.pop(form, None)
    return assembler


class FormJacobian:
    """Fills the user's matrix from rows of blocks, where that pays. All is collective.

    Args:
        ranks: Those of the problem.
        blocks: Compiled forms, or None.
        is_due: Whether the stock assembler has had its turn. On a small mesh, setting up costs
            more than one stock assembly, and many solvers never need a second.

    Attributes:
        is_possible: False once the blocks are known to have no fused kernels, for now.
        note: Why, unless their kernels are only waiting to be compiled.
    """

    def __init__(self, ranks: Collective, blocks: list[list[Any]], is_due: bool = False) -> None:
        self._ranks, self._blocks = ranks, blocks
        self._is_due = is_due or pays_at_once(blocks)
        self._key = next(form for row in blocks for form in row if form is not None)
        self._natives = [form and form._cpp_object for row in blocks for form in row]
        natives, assembler = _matrices.get(self._key, (None, None))
        self._assembler = None if ranks.any(natives != self._natives) else assembler
        self.is_possible, self.note = True, ""
        self._last = LastAssembly([form for row in blocks for form in row if form is not None])

    def assemble(self, matrix: Any, bcs: list[Any]) -> bool:
        """Assemble at the unknowns' present values; False if the stock assembler must."""
        if self._assembler is None and self.is_possible and self._is_due:
            self._set_up()
        self._is_due = True
        if self._assembler is None:
            return False
        if self._last.still_holds(self._ranks, matrix, bcs):
            return True
        try:
            is_done = self._assembler.assemble(self._ranks, matrix, bcs)
        except Unsupported as refusal:
            self._assembler, self.is_possible, self.note = None, False, str(refusal)
            return False
        if is_done:
            self._last.remember(matrix, bcs)
        return is_done

    def recipe(self, matrix: Any) -> Recipe | None:
        """As `MatrixAssembler.recipe`."""
        if recipe := self._assembler.recipe(matrix) if self._assembler else None:
            self._last.switch_off()
        return recipe

    def _set_up(self) -> None:
        self.is_possible = False
        blocks = [[form and copy.copy(form) for form in row] for row in self._blocks]
        try:
            self._assembler, self.is_possible = MatrixAssembler(self._ranks, blocks), True
            _matrices[self._key] = self._natives, self._assembler
            _matrix_stand_ins.pop(self._key, None)
        except Deferred:
            self._stand_in(blocks)
        except Unsupported as refusal:
            self.note = str(refusal)
            if self._ranks.any(compiler.has_failed()):
                self._stand_in(blocks)

    def _stand_in(self, blocks: list[list[Any]]) -> None:
        natives, assembler = _matrix_stand_ins.get(self._key, (None, None))
        with suppress(Unsupported):
            if self._ranks.any(natives != self._natives) or assembler is None:
                assembler = MatrixAssembler(self._ranks, blocks, StandIn)
                _matrix_stand_ins[self._key] = self._natives, assembler
            self._assembler = assembler
