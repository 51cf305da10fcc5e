"""The Jacobian in a single-precision matrix of our own, assembled by the fused kernel."""

from typing import Any

from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.problem.problem import Iterate, Problem


class OwnMatrix:
    """Compiles and allocates at the first assembly.

    Attributes:
        is_possible: False once the Jacobian is known to need the stock assembler.
    """

    def __init__(self, problem: Problem) -> None:
        forms = problem.callbacks.forms
        blocks = forms.jacobian_diagonal if forms and problem.layout.may_compile else None
        self._form: Any = blocks[0] if blocks and len(blocks) == 1 else None
        self.is_possible = self._form is not None
        self._matrix: FusedMatrix | None = None

    def renew(self) -> None:
        """Ask again for a kernel that was refused."""
        self.is_possible = self._form is not None

    def assemble(self, problem: Problem, point: Iterate) -> FusedMatrix | None:
        """The matrix at this point, always the same object; None if it cannot be fused."""
        if self._matrix is None and self.is_possible:
            try:
                fused = FusedForm(problem.ranks, self._form, "matrix")
                self._matrix = FusedMatrix(problem.ranks, fused)
            except Unsupported:
                self.is_possible = False
        if self._matrix is not None:
            problem.tally.jacobian_assemblies += 1
            problem.layout.load(point.newton_x)
            self._matrix.assemble()
        return self._matrix
