"""The Jacobian in a single-precision matrix of our own, assembled by the fused kernel."""

from dolfinx_aa.codegen.matrix import FusedForm, FusedMatrix
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.problem.system import Iterate, System
from dolfinx_aa.result import Breakdown, Reason


class OwnMatrix:
    """Compiles at once, and allocates at the first assembly. Construction is collective.

    Raises:
        Unsupported: The Jacobian cannot be fused.
    """

    def __init__(self, system: System) -> None:
        forms = system.host.forms
        blocks = forms.jacobian_diagonal if forms and system.evaluator.name != "stock" else None
        if not blocks or len(blocks) > 1:
            raise Unsupported("the Jacobian is blocked, or is not the stock one")
        self.form = FusedForm(system.ranks, blocks[0], "matrix")
        self._system = system
        self._matrix: FusedMatrix | None = None

    def assemble(self, point: Iterate) -> FusedMatrix:
        """The matrix at this point. It is the same object every time."""
        system = self._system
        try:
            self._matrix = self._matrix or FusedMatrix(system.ranks, self.form)
        except Unsupported as refusal:
            raise Breakdown(Reason.LINEAR_SOLVE_FAILED) from refusal
        system.tally.jacobian_assemblies += 1
        system.layout.load(point.x if point.origin is None else point.origin)
        self._matrix.assemble()
        return self._matrix
