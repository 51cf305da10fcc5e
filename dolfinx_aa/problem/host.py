"""What a way in supplies to the solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.result import Reason


class StockForms(NamedTuple):
    """The compiled forms behind callbacks that are DOLFINx's own.

    Attributes:
        residual: A linear form for each unknown.
        jacobian_diagonal: The Jacobian's diagonal blocks, or None if its callback is the user's.
        bcs: The Dirichlet conditions.
    """

    residual: list[Any]
    jacobian_diagonal: list[Any] | None
    bcs: list[Any]


class Host(ABC):
    """The user's callbacks and linear solver. Arrays hold owned values, block after block.

    Attributes:
        comm: The problem's communicator.
        prefix: Its PETSc options prefix.
        functions: The unknowns; empty if only callbacks are known.
        forms: None if the residual is not the stock one.
        bcs: Conditions that the callbacks probably apply, to tell when they change.
        vector: The PETSc vector that is solved for.
        ksp: The user's linear solver.
        requires_newton: Whether the script has a hook that only Newton can honour.
        residual_calls: Calls of the user's residual so far.
    """

    comm: Any
    prefix: str
    functions: list[Any]
    forms: StockForms | None
    bcs: list[Any] | None
    vector: Any
    ksp: Any
    requires_newton = False
    residual_calls = 0
    _last_evaluated: np.ndarray | None = None

    def residual(self, x: np.ndarray) -> np.ndarray:
        """F(x) by the user's callbacks, as a new array."""
        self._last_evaluated = x
        self.residual_calls += 1
        return self._call_residual(x)

    def _bring_user_state_to(self, x: np.ndarray) -> None:
        """J and the rest of the script may rely on what F leaves behind, as under Newton."""
        if self.forms is None and x is not self._last_evaluated:
            self.residual(x)

    @abstractmethod
    def _call_residual(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def linearise(self, x: np.ndarray) -> Any:
        """Assemble the Jacobian at x by the user's callbacks, give it to `ksp` and return it."""

    @abstractmethod
    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        """Write x to the user's vector and functions, and F(x), if known, to their residual."""

    @abstractmethod
    def needs_own_solver(self) -> bool:
        """Whether a null space is attached, which only `ksp` would respect."""

    @abstractmethod
    def newton(
        self, x: np.ndarray, limit: int, on_step: Callable[[np.ndarray, float, int], None]
    ) -> Reason:
        """Run the script's own method from x, for at most ``limit`` iterations.

        Args:
            x: The incoming values.
            limit: Limit on iterations.
            on_step: Told each new iterate, its residual norm and its linear iterations.
        """


class RoundingWatch:
    """Ends a Newton iteration whose steps no longer change x."""

    def __init__(self, ranks: Collective) -> None:
        self._ranks, self._idle_steps = ranks, 0

    @property
    def stalled(self) -> bool:
        """Whether more steps would be wasted."""
        return self._idle_steps > 3

    def has_stalled(self, step: np.ndarray, x: np.ndarray) -> bool:
        """Take in one step."""
        rounding = 1e3 * np.finfo(x.dtype).eps * self._ranks.norm(x)
        self._idle_steps += bool(self._ranks.norm(step) <= rounding)
        return self.stalled


def read(vector: Any) -> np.ndarray:
    """A copy of the owned values of a PETSc vector, nested or not."""
    with vector.getBuffer(readonly=True) as values:
        return values.copy()


def write(vector: Any, values: np.ndarray) -> None:
    """Set the owned values of a PETSc vector, nested or not."""
    with vector.getBuffer() as target:
        target[:] = values
