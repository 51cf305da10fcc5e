"""The callbacks of a `NewtonSolver` script, and its Newton iteration."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.nonlinear.request import Request, Status
from dolfinx_aa.nonlinear.stopping import MARGIN
from dolfinx_aa.preconditioners.linear import use_pivoting_lu
from dolfinx_aa.problem.host import Host, RoundingWatch, StockForms, read, write
from dolfinx_aa.result import Reason

if TYPE_CHECKING:
    from dolfinx_aa.interfaces.newton_solver import AndersonImplicitizedSolver

# Taken now, so that a method patched onto the class later counts as the user's.
_STOCK = {name: getattr(compat.NewtonProblem, name) for name in ("F", "J", "form")}


def _is_stock(callback: Any, name: str) -> bool:
    function = getattr(callback, "__func__", None)
    return function is _STOCK[name] and function.__module__ == "dolfinx.fem.petsc"


class NewtonHost(Host):
    """One call of `AndersonImplicitizedSolver.solve`."""

    def __init__(self, solver: "AndersonImplicitizedSolver", u: Any) -> None:
        self._solver, self._hooks, self._u = solver, solver._hooks, u
        self.comm, self.ksp = solver._comm, solver.krylov_solver
        self.prefix = self.ksp.getOptionsPrefix() or ""
        self.functions, self.vector = [u], u.x.petsc_vec
        self._ranks = Collective(self.comm)
        self._incoming = read(self.vector)

        hooks = self._hooks
        owner = getattr(hooks.residual, "__self__", None)
        listed = getattr(owner, "bcs", ())
        self.bcs = list(listed) if isinstance(listed, (list, tuple)) and listed else None
        self.forms = None
        if _is_stock(hooks.residual, "F") and _is_stock(hooks.form, "form"):
            assert owner is not None
            own_jacobian = _is_stock(hooks.jacobian, "J") and hooks.jacobian.__self__ is owner
            self.forms = StockForms([owner.L], [owner.a] if own_jacobian else None, self.bcs or [])
            if hooks.update is not None:  # it may move the Dirichlet entries, which needs lifting
                self.forms = None

    def request(self) -> Request:
        """The solver's settings, as the solve takes them."""
        solver, on_residual = self._solver, self._solver.convergence_criterion == "residual"
        return Request(
            max_it=solver.max_it,
            residual_atol=solver.atol * on_residual,
            residual_rtol=solver.rtol * on_residual,
            residual_per_step=solver.rtol * on_residual,
            step_atol=solver.atol * (not on_residual),
            step_rtol=solver.rtol * (not on_residual),
            damping=1.0 if self._hooks.update else solver.relaxation_parameter,
            test=self._hooks.check and self._test,
            update=self._hooks.update and self._update,
        )

    def _call_residual(self, x: np.ndarray) -> np.ndarray:
        self._enter(x)
        self._ranks.call(self._hooks.residual, self.vector, self._solver.b)
        return read(self._solver.b)

    def linearise(self, x: np.ndarray) -> Any:
        hooks, matrix = self._hooks, self._solver.A
        self._bring_user_state_to(x)
        if self.forms is not None:
            self._enter(x)
        self._ranks.call(hooks.jacobian, self.vector, matrix)
        if hooks.preconditioner is not None:
            self._ranks.call(hooks.preconditioner, self.vector, hooks.preconditioner_matrix)
        self._prefer_pivoting()
        self.ksp.setOperators(matrix, hooks.preconditioner_matrix or matrix)
        return matrix

    def store(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        self._bring_user_state_to(x)
        if residual is not None:
            write(self._solver.b, residual)
        write(self.vector, x)
        self._u.x.scatter_forward()

    def needs_own_solver(self) -> bool:
        matrix = self._hooks.matrix
        return matrix is not None and bool(matrix.getNullSpace().handle)

    def newton(
        self, x: np.ndarray, limit: int, on_step: Callable[[np.ndarray, float, int], None]
    ) -> Reason:
        solver, ranks = self._solver, self._ranks
        on_residual = solver.convergence_criterion == "residual"
        success = Reason.CONVERGED_RESIDUAL if on_residual else Reason.CONVERGED_INCREMENT
        incoming_norm = ranks.norm(self.residual(x))
        if not math.isfinite(incoming_norm):
            return Reason.NOT_FINITE
        first_step, watch = 0.0, RoundingWatch(ranks)
        for iteration in range(limit):
            self.linearise(x)
            step = self._newton_step()
            step_norm = ranks.norm(step)
            if not math.isfinite(step_norm):
                on_step(x - step, math.nan, 0)
                return Reason.LINEAR_SOLVE_FAILED
            x = (
                self._update(x, x - step)
                if self._hooks.update
                else x - solver.relaxation_parameter * step
            )
            residual = self.residual(x)
            norm = ranks.norm(residual)
            on_step(x, norm, self.ksp.getIterationNumber())
            if not math.isfinite(norm):
                return Reason.NOT_FINITE
            first_step = first_step or step_norm
            if self._hooks.check is not None:
                if (on_residual or iteration) and self._ask(residual if on_residual else step):
                    return Reason.CONVERGED_USER_TEST
            elif on_residual:
                if norm < max(solver.atol, solver.rtol * max(first_step, incoming_norm)):
                    return success
            elif iteration and step_norm < max(solver.atol, solver.rtol * first_step):
                return success
            if watch.has_stalled(step, x):
                return Reason.STAGNATED
        return Reason.ITERATION_LIMIT

    def _prefer_pivoting(self) -> None:
        """PETSc's own LU is quickest in 2D, but is slow in 3D and fails on a saddle point."""
        pc, V = self.ksp.getPC(), self._u.function_space
        is_mixed = V.num_sub_spaces > 0 and V.dofmap.bs == 1
        unset = pc.getType() == "lu" and not pc.getFactorSolverType()
        if unset and (is_mixed or V.mesh.topology.dim == 3):
            use_pivoting_lu(pc)

    def _newton_step(self) -> np.ndarray:
        step = self.vector.duplicate()
        try:
            self.ksp.solve(self._solver.b, step)
            return read(step)
        except PETSc.Error:
            return np.full_like(read(step), np.nan)
        finally:
            step.destroy()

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

    def _ask(self, values: np.ndarray) -> bool:
        _, converged = self._with_vector(values, self._hooks.check)
        return not self._ranks.any(not converged)

    def _test(self, status: Status) -> Reason | None:
        if self._solver.convergence_criterion == "residual":
            values = status.residual
            if status.iteration == 0:  # as Newton shows it, lifted
                values = self.residual(self._incoming)
        elif status.step is None:
            return None
        else:
            values = status.step * (-status.error / MARGIN / (self._ranks.norm(status.step) or 1.0))
        return Reason.CONVERGED_USER_TEST if self._ask(values) else None
