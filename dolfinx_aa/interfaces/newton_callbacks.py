"""The callbacks of a `NewtonSolver` script, as the solve takes them."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces.newton_hooks import Hooks
from dolfinx_aa.interfaces.newton_problem import NewtonSolverNonlinearProblem
from dolfinx_aa.linear.petsc import use_pivoting_lu
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.problem.callbacks import Callbacks, StockForms, diagonal_of, read, write
from dolfinx_aa.result import Reason

_PETSC_LU_MOST = 2000  # unknowns from which MUMPS beats PETSc's own LU in 3D


def _methods(cls: Any) -> tuple[Any, ...]:
    """F, form and J of a problem class, unless they have been replaced."""
    methods = (getattr(cls, name, None) for name in ("F", "form", "J"))
    homes = "dolfinx.fem.petsc", NewtonSolverNonlinearProblem.__module__
    return tuple(m if getattr(m, "__module__", None) in homes else object() for m in methods)


# Taken now, so that a method patched onto a class later counts as the user's.
_KNOWN = [_methods(cls) for cls in (compat.NewtonProblem, NewtonSolverNonlinearProblem)]
_STOCK = [(residual, form) for residual, form, _ in _KNOWN]
_STOCK_JACOBIANS = [jacobian for *_, jacobian in _KNOWN]


class NewtonCallbacks(Callbacks):
    """One call of ``solve``.

    Args:
        solver: Has `NewtonSolver`'s attributes. The user's hooks are given it.
        comm: Its communicator.
        ksp: Its linear solver.
        hooks: The script's callbacks.
        u: The unknown.
    """

    def __init__(self, solver: Any, comm: Any, ksp: Any, hooks: Hooks, u: Any) -> None:
        self._solver, self._hooks, self._u = solver, hooks, u
        self.comm = comm
        self.preconditioner = hooks.preconditioner_matrix
        self.take_ksp(ksp)
        self.prefix = self.ksp.getOptionsPrefix() or ""
        self.functions, self.vector, self.matrix = [u], u.x.petsc_vec, hooks.matrix

        owner = getattr(hooks.residual, "__self__", None)
        listed = getattr(owner, "bcs", ())
        self.bcs = list(listed) if isinstance(listed, (list, tuple)) and listed else None
        self.forms = None
        if (getattr(hooks.residual, "__func__", 0), getattr(hooks.form, "__func__", 0)) in _STOCK:
            assert owner is not None
            is_stock = getattr(hooks.jacobian, "__func__", None) in _STOCK_JACOBIANS
            own_jacobian = is_stock and hooks.jacobian.__self__ is owner
            self.forms = StockForms(
                [owner.L], [[owner.a]] if own_jacobian else None, self.bcs or []
            )
            if hooks.update is not None:  # it may move the Dirichlet entries, which needs lifting
                self.forms = None
        self.can_fill = self.forms is not None and self.forms.jacobian is not None

    @cached_property
    def _ranks(self) -> Collective:
        return Collective(self.comm)

    @property
    def residual_code(self) -> list[Any]:
        return [self._hooks.form, self._hooks.residual]

    @property
    def jacobian_code(self) -> list[Any]:
        hooks = self._hooks
        if self.can_fill and self.forms and hooks.preconditioner is None:
            return self.forms.jacobian_diagonal
        return [*self.residual_code, hooks.jacobian, hooks.preconditioner]

    def reconnection(self) -> Callable[[], Callbacks | None]:
        solver, u = weakref.ref(self._solver), self._u
        return lambda: (alive := solver()) and alive._callbacks(u)

    def request(self) -> Request:
        """The solver's settings, as the solve takes them."""
        solver = self._solver
        if solver.convergence_criterion == "residual":
            tolerances = Tolerances(0, solver.atol, solver.rtol, rtol_is_per_step=True)
        else:
            tolerances = Tolerances(min_it=2, step_atol=solver.atol, step_rtol=solver.rtol)
        return Request(
            max_it=solver.max_it,
            tolerances=tolerances,
            damping=1.0 if self._hooks.update else solver.relaxation_parameter,
            test=self._hooks.check and self._test,
            raises=solver.error_on_nonconvergence,
            update=self._hooks.update and self._update,
        )

    def _call_residual(self, x: np.ndarray) -> np.ndarray:
        self._enter(x)
        self._ranks.call(self._hooks.residual, self.vector, self._solver.b)
        return read(self._solver.b)

    def jacobian(self, x: np.ndarray, fill: Callable[[Any], bool]) -> None:
        hooks = self._hooks
        self.matrix = matrix = self._solver._matrix()
        if not (self.can_fill and fill(matrix)):
            if self.forms is not None:
                self._enter(x)
            self._ranks.call(hooks.jacobian, self.vector, matrix)
        if hooks.preconditioner is not None:
            self._ranks.call(hooks.preconditioner, self.vector, hooks.preconditioner_matrix)
        self.hand_matrices_to_ksp()

    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        if residual is not None:
            write(self._solver.b, residual)
        write(self.vector, x)
        if self.comm.size > 1:
            self._u.x.scatter_forward()

    def prepare_ksp(self, matrix: Any) -> None:
        """PETSc's own LU is quickest when small or in 2D, but fails on a saddle point."""
        pc, matrix = self.ksp.getPC(), self.preconditioner or matrix
        if pc.getType() == "lu" and not pc.getFactorSolverType():
            is_saddle_point = self._ranks.any(not diagonal_of(matrix).all())
            is_3d = self._u.function_space.mesh.topology.dim == 3
            if is_saddle_point or (is_3d and matrix.getSize()[0] >= _PETSC_LU_MOST):
                use_pivoting_lu(pc)

    def _enter(self, x: np.ndarray) -> None:
        write(self.vector, x)
        self._u.x.scatter_forward()
        if self._hooks.form is not None:
            self._ranks.call(self._hooks.form, self.vector)

    def _with_vector(self, values: np.ndarray, hook: Any, *after: Any) -> Any:
        vector = self.vector.duplicate()
        try:
            write(vector, values)
            return self._ranks.call(hook, self._solver, vector, *after)
        finally:
            vector.destroy()

    def _update(self, x: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        write(self.vector, x)
        self._with_vector(x - proposed, self._hooks.update, self.vector)
        return read(self.vector)

    def _test(self, status: Status) -> Reason | None:
        values = status.residual
        if self._solver.convergence_criterion == "incremental":
            if status.step is None or status.norms.iteration < 2:  # Newton does not ask yet
                return None
            values = -status.step
        write(self.vector, status.x)
        self._u.x.scatter_forward()
        _, converged = self._with_vector(values, self._hooks.check)
        return None if self._ranks.any(not converged) else Reason.CONVERGED_USER_TEST
