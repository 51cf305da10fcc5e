"""The problem class for `NewtonSolver`, which DOLFINx drops after 0.11."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


class NewtonSolverNonlinearProblem:
    """F(u; v) = 0 for all v, with the arguments and methods of DOLFINx's class of this name.

    Args:
        F: The residual.
        u: The unknown.
        bcs: Dirichlet conditions.
        J: The Jacobian; by default the derivative of ``F``.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}.")
        if J is None:
            J = ufl.derivative(F, u, ufl.TrialFunction(u.function_space))
        options: Any = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        # Subclasses of DOLFINx's class read and replace these under the same names.
        self._L: Any = fem.form(F, **options)
        self._a: Any = fem.form(J, **options)
        self.bcs = bcs

    @property
    def L(self) -> fem.Form:
        """The compiled residual."""
        return self._L

    @property
    def a(self) -> fem.Form:
        """The compiled Jacobian."""
        return self._a

    def form(self, x: Any) -> None:
        """Bring the ghost entries of ``x`` up to date. It is called before each residual."""
        x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def F(self, x: Any, b: Any) -> None:
        """Assemble the residual at ``x`` into ``b``, with x - g in the Dirichlet rows."""
        bcs = list(self.bcs or ())
        with b.localForm() as local:
            local.set(0.0)
        petsc.assemble_vector(b, self._L)
        if self.bcs is not None:
            petsc.apply_lifting(b, [self._a], [bcs], [x], -1.0)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        if bcs:
            petsc.set_bc(b, bcs, x, -1.0)

    def J(self, x: Any, A: Any) -> None:
        """Assemble the Jacobian into ``A``, with the identity in the Dirichlet rows."""
        A.zeroEntries()
        petsc.assemble_matrix(A, self._a, list(self.bcs or ()))
        A.assemble()
