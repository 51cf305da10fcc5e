"""Gives the script's matrix the Jacobian at the answer, but only if the script comes to use it."""

import copy
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import libpetsc
from dolfinx_aa.problem import mat_trap
from dolfinx_aa.problem.callbacks import Callbacks, read, write
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.linearisation import Linearisation
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.problem.reach import Reach
from dolfinx_aa.problem.rendezvous import Rendezvous
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual
from dolfinx_aa.problem.snapshot import Snapshot
from dolfinx_aa.tuning import Tuning

PATIENCE = 10.0
"""Seconds that a rank which needs the matrix waits for the others."""
_NEW_CONSTANTS = (
    "dolfinx_aa has assembled the Jacobian of the last solve with a Constant that has changed "
    "since. Use the Jacobian before you change it, or move to DOLFINx 0.10 or later."
)


class _End(NamedTuple):
    """All that the Jacobian at the end of a solve is made from. It keeps no solver alive."""

    x: np.ndarray
    data: Snapshot
    reconnect: Callable[[], Callbacks | None]
    evaluator: FormResidual | CallbackResidual
    tuning: Tuning


class LateJacobian:
    """Newton leaves a Jacobian behind. Where sub-iterations have not, its assembly is owed.

    Attributes:
        is_scripts_own: Whether the script may have the matrix other than through `hand_out`.
    """

    def __init__(self) -> None:
        self.is_scripts_own = True
        self._handed_out: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._end: _End | None = None
        self._reach = Reach([])
        self._solves = 0
        self._is_owed = False
        self._is_eager = False
        self._trap: mat_trap.MatTrap | None = None
        self._rendezvous: Rendezvous | None = None

    def cancel(self, callbacks: Callbacks) -> None:
        """A new solve starts, perhaps on a matrix that another solver shares. Collective."""
        self._forget()
        mat_trap.lift(callbacks.matrix)
        if self._rendezvous is not None:
            self._is_eager |= self._rendezvous.has_failed()

    def remember(self, problem: Problem, x: np.ndarray, is_owed: bool) -> None:
        """A solve has ended at x. The script may change its data before it looks. Collective."""
        callbacks = problem.callbacks
        self._solves += 1
        if self._solves.bit_count() == 1:  # ever more rarely
            self._reach = Reach(callbacks.jacobian_code)
        data = Snapshot(self._reach)
        self._end = _End(x, data, callbacks.reconnection(), problem.evaluator, problem.tuning)
        if not is_owed:
            return
        # What passes the trap by must at least find a pattern.
        is_empty = callbacks.matrix and not callbacks.matrix.isAssembled()
        needs_pattern = is_empty and problem.ranks.any(self.is_scripts_own or self._handed_out)
        if self._is_eager or needs_pattern or not mat_trap.is_available():
            self._assemble()
            return
        self._is_owed = True
        self._rendezvous = self._rendezvous or Rendezvous(problem.ranks)
        self.watch(callbacks.hand_matrices_to_ksp())

    def watch(self, matrices: list[Any]) -> None:
        """Assemble what is owed before one of these matrices is used."""
        if self._is_owed and matrices:
            this = weakref.proxy(self)
            self._trap = mat_trap.MatTrap(matrices, lambda: this._pay_together())

    def hand_out(self, matrix: Any) -> Any:
        """The script asks for a matrix. One rank may do that alone, and only want its size.

        It gets a reference of its own, which shows whether it keeps the matrix.
        """
        if self._is_owed and self._rendezvous and self._rendezvous.meet(PATIENCE / 10):
            self.pay()
        if not matrix:
            return matrix
        reference = self._handed_out.get(matrix.handle) or copy.copy(matrix)
        self._handed_out[matrix.handle] = reference
        return reference

    def pay(self) -> None:
        """Assemble now, if that is owed. On several ranks, all must ask."""
        if self._trap is not None:
            self._trap.spring()
        if self._is_owed:
            self._pay_together()

    @contextmanager
    def at_the_end(self) -> Iterator[Linearisation]:
        """The Jacobian, assembled. In the block, the script's data are as the solve left them."""
        end = self._end
        callbacks = end and end.reconnect()
        if end is None or callbacks is None:
            raise RuntimeError("The solver has been reset or destroyed since its last solve.")
        self._forget()
        self._end = end
        if (ranks := end.evaluator.layout.ranks).any(not end.data.is_restorable):
            self._is_eager = True
            ranks.warn(_NEW_CONSTANTS, once=True)
        present, values = Snapshot(self._reach), read(callbacks.vector)
        unknowns = [(u.x.array, u.x.array.copy()) for u in callbacks.functions]
        with libpetsc.unlocked(callbacks.vector):
            try:
                end.data.restore()
                callbacks.assume_evaluated(end.x)
                problem = Problem(callbacks, end.evaluator, end.tuning)
                jacobian = Linearisation(problem, Iterate(end.x, np.zeros_like(end.x)))
                jacobian.matrix()
                yield jacobian
            finally:
                write(callbacks.vector, values)
                for array, saved in unknowns:
                    array[:] = saved
                present.restore()

    def destroy(self) -> None:
        """Free PETSc's and MPI's objects."""
        self._forget()
        self._solves = 0
        if self._rendezvous is not None:
            self._rendezvous.destroy()
        self._rendezvous = None

    def _forget(self) -> None:
        if self._trap is not None:
            self._trap.lift()
        self._end = self._trap = None
        self._is_owed = False

    def _pay_together(self) -> None:
        assert self._rendezvous is not None
        self._is_owed = False
        if self._rendezvous.meet(PATIENCE):
            self._assemble()
            return
        warnings.warn(
            "dolfinx_aa could not bring the Jacobian up to date, as not all ranks used it. From "
            "the next solve on, it is assembled after every solve.",
            stacklevel=2,
        )

    def _assemble(self) -> None:
        if self._end is not None and self._end.reconnect() is not None:
            with self.at_the_end() as jacobian:
                jacobian.problem.callbacks.prepare_ksp(jacobian.matrix())
