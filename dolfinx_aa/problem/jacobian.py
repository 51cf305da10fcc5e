"""Fills the user's matrix by the fused Jacobian kernels, where that pays."""

import copy
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from dolfinx_aa.codegen.jacobian import MatrixAssembler
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

# Kept with a form, so that a new solver at every step does not check the kernels again.
_assemblers: WeakKeyDictionary[Any, MatrixAssembler] = WeakKeyDictionary()


class FormJacobian:
    """The stock Jacobian's blocks.

    Attributes:
        is_possible: False once they are known to need the stock assembler.
    """

    def __init__(self, ranks: Collective, blocks: list[list[Any]]) -> None:
        self._ranks, self._blocks = ranks, blocks
        self._key = next(form for row in blocks for form in row if form is not None)
        is_alone = len(blocks) == 1
        self._assembler = _assemblers.get(self._key) if is_alone else None
        if ranks.any(self._assembler is None):
            self._assembler = None
        self.is_possible, self._calls = True, 0

    def assemble(self, matrix: Any, bcs: list[Any]) -> bool:
        """Assemble at the unknowns' present values; False if the stock assembler must."""
        self._calls += 1
        # Setting up costs about one stock assembly, and many solves need no second.
        if self._assembler is None and self.is_possible and self._calls > 1:
            self.is_possible = False
            with suppress(Unsupported):
                blocks = [[form and copy.copy(form) for form in row] for row in self._blocks]
                self._assembler, self.is_possible = MatrixAssembler(self._ranks, blocks), True
                if len(blocks) == 1:
                    _assemblers[self._key] = self._assembler
        return self._assembler is not None and self._assembler.assemble(self._ranks, matrix, bcs)
