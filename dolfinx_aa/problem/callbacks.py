"""What an interface supplies to the solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import libpetsc
from dolfinx_aa.result import Reason

_FEW_ITERATIONS = 20  # a KSP with a lower limit is meant to stop at it


class StockForms(NamedTuple):
    """The compiled forms behind callbacks that are DOLFINx's own.

    Attributes:
        residual: A linear form for each unknown.
        jacobian: The Jacobian's rows of blocks, or None if its callback is the user's.
        bcs: The Dirichlet conditions.
    """

    residual: list[Any]
    jacobian: list[list[Any]] | None
    bcs: list[Any]

    @property
    def jacobian_diagonal(self) -> list[Any]:
        """The Jacobian's diagonal blocks, if they are known."""
        return [row[i] for i, row in enumerate(self.jacobian or ())]


class Callbacks(ABC):
    """The user's callbacks and linear solver. Arrays hold owned values, block after block.

    Attributes:
        comm: The problem's communicator.
        prefix: Its PETSc options prefix.
        functions: The unknowns; empty if only callbacks are known.
        forms: None if the residual is not the stock one.
        bcs: Conditions that the callbacks probably apply, to tell when they change.
        vector: The PETSc vector that is solved for.
        matrix: The user's Jacobian, or None while there is none.
        ksp: The user's linear solver.
        is_direct: Whether the user's solver factors the matrix.
        may_solve_roughly: Whether it may be far from a solve with the Jacobian, as one sweep is.
        needs_symmetry: Whether it reads only half of the matrix.
        can_fill: Whether the Jacobian callback is the stock one, and assembles nothing else.
        is_derived: Whether DOLFINx is known to have derived the Jacobian from the residual.
        is_snes: Whether the callbacks have a SNES to ask about the solve.
        preconditioner: The matrix that the user's solver is built from, if it is not the Jacobian.
    """

    comm: Any
    prefix: str
    functions: list[Any]
    forms: StockForms | None
    bcs: list[Any] | None
    vector: Any
    matrix: Any
    ksp: Any
    is_direct: bool
    may_solve_roughly: bool
    needs_symmetry: bool
    can_fill: bool
    is_derived = False
    is_snes = False
    preconditioner: Any = None
    _last_evaluated: np.ndarray | None = None

    def residual(self, x: np.ndarray) -> np.ndarray:
        """F(x) by the user's callbacks, as a new array."""
        self._last_evaluated = x
        return self._call_residual(x)

    def lags_behind(self, x: np.ndarray) -> bool:
        """Whether F must be called at x. J and the script may rely on what it leaves behind."""
        return self.forms is None and x is not self._last_evaluated

    def assume_evaluated(self, x: np.ndarray) -> None:
        """The callback's data have been put back as its call at x left them."""
        self._last_evaluated = x

    def take_ksp(self, ksp: Any) -> None:
        """Set `ksp` and what is known of it, once `preconditioner` is set."""
        kind = (pc := ksp.getPC()).getType()
        self.ksp = ksp
        self.is_direct = kind in ("lu", "cholesky")
        self.needs_symmetry = kind == "cholesky"
        if self.is_direct and self.preconditioner is None:
            # A SNES clears that flag at every Jacobian.
            self.may_solve_roughly = not self.is_snes and libpetsc.reuses_set_up(pc)
        else:
            self.may_solve_roughly = ksp.getType() == "preonly" or ksp.max_it < _FEW_ITERATIONS

    @property
    def residual_code(self) -> list[Any]:
        """The user's functions and forms that make F."""
        return []

    @property
    def jacobian_code(self) -> list[Any]:
        """Those that make the Jacobian and the preconditioner."""
        return []

    def hand_matrices_to_ksp(self) -> list[Any]:
        """Make the Jacobian and the preconditioner those of `ksp`, and return those that exist."""
        if self.matrix:
            self.ksp.setOperators(self.matrix, self.preconditioner or self.matrix)
        return [each for each in (self.matrix, self.preconditioner) if each]

    def reconnection(self) -> Callable[[], "Callbacks | None"]:
        """A way to get such callbacks after the solve, which does not keep the solver alive."""
        return lambda: None

    def show_progress(self, iteration: int, norm: float) -> None:  # noqa: B027
        """Newton is at this iteration and ‖F‖, as far as a callback can tell."""

    def take_verdict(self) -> Reason | None:
        """The reason with which a callback has ended the solve since the last call. Collective."""
        return None

    def report_newtons_norm(self, norm: float) -> None:  # noqa: B027
        """Tell of the ‖F‖ at which Newton would have converged."""

    def solves_within(self, rtol: float) -> bool:
        """Whether the user's linear solves are at least this accurate."""
        ksp = self.ksp
        return self.is_direct or (ksp.getType() != "preonly" and ksp.getTolerances()[0] <= rtol)

    def prepare_ksp(self, matrix: Any) -> None:  # noqa: B027
        """`ksp` is about to be set up for this Jacobian."""

    def report_linear_success(self) -> None:
        """Scripts check the KSP's reason, though a solve may never have needed the KSP."""
        if self.ksp.getConvergedReason() <= 0:
            self.ksp.setConvergedReason(self.ksp.ConvergedReason.CONVERGED_ITS)

    def raises_for(self, reason: Reason) -> bool:
        """Whether ``ksp_error_if_not_converged`` asks for an exception."""
        return reason is Reason.LINEAR_SOLVE_FAILED and self.ksp.getErrorIfNotConverged()

    @abstractmethod
    def _call_residual(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def jacobian(self, x: np.ndarray, fill: Callable[[Any], bool]) -> None:
        """Assemble the Jacobian at x into `matrix`, and give it to `ksp`.

        Args:
            x: The point.
            fill: Does the work of the stock callback on a matrix, or returns False.
        """

    @abstractmethod
    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        """Write x to the user's vector and functions, and F(x), if known, to their residual."""

    def has_null_space(self) -> bool:
        """Whether one is attached to the matrix. Only `ksp` would respect it."""
        return bool(self.matrix and self.matrix.getNullSpace().handle)

    def report_history(self, norms: list[float], step: np.ndarray | None) -> None:  # noqa: B027
        """Tell of a solve's norms and last step afterwards, where nothing watches its vectors."""


def read(vector: Any) -> np.ndarray:
    """A copy of the owned values of a PETSc vector, nested or not."""
    with vector.getBuffer(readonly=True) as values:
        return values.copy()


def write(vector: Any, values: np.ndarray) -> None:
    """Set the owned values of a PETSc vector, nested or not."""
    with vector.getBuffer() as target:
        target[:] = values


def diagonal_of(matrix: Any) -> np.ndarray:
    """The owned part of a PETSc matrix's diagonal."""
    vector = matrix.getDiagonal()
    try:
        return read(vector)
    finally:
        vector.destroy()


def times(matrix: Any, values: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The product of a PETSc matrix, or of its transpose, with a flat array."""
    vector, product = matrix.createVecs()[:: -1 if transpose else 1]
    try:
        write(vector, values)
        (matrix.multTranspose if transpose else matrix.mult)(vector, product)
        return read(product)
    finally:
        vector.destroy()
        product.destroy()
