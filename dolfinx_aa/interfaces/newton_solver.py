"""The replacement for ``dolfinx.nls.petsc.NewtonSolver``."""

import copy
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

from dolfinx import fem, log
from petsc4py import PETSc

from dolfinx_aa import libpetsc
from dolfinx_aa.checks import require_integer, require_number
from dolfinx_aa.collective import Collective
from dolfinx_aa.interfaces import adjoint
from dolfinx_aa.interfaces.attributes import warn_if_misspelt, with_options
from dolfinx_aa.interfaces.configuration import Configuration
from dolfinx_aa.interfaces.newton_callbacks import NewtonCallbacks
from dolfinx_aa.interfaces.newton_hooks import Hooks, create_jacobian_matrix, create_residual_vector
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.solver import NonlinearSolver
from dolfinx_aa.petsc_options import petsc_options_set
from dolfinx_aa.problem.validation import compile_on, require_unknown
from dolfinx_aa.result import ConvergenceError, Result

_SETTINGS = ["atol", "rtol", "max_it", "convergence_criterion", "relaxation_parameter"]
_SETTINGS += ["report", "error_on_nonconvergence"]
_TELLING = [level for level in log.LogLevel if level.value <= log.LogLevel.INFO.value]


@with_options()
class AndersonImplicitizedSolver:
    """Solves F(u) = 0 by u ← u - P⁻¹F(u) under Anderson acceleration.

    It takes `NewtonSolver`'s arguments and has its attributes and methods.

    Args:
        comm: The communicator of the problem's mesh.
        problem: A `NewtonSolverNonlinearProblem`, ours or DOLFINx's, or any object with its methods
            ``F(x, b)``, ``J(x, A)`` and ``form(x)``.
        **options: ``implicit``, ``depth``, ``predictor``, ``max_sub_it``, ``norm``,
            ``alternation``, ``fused``, ``reproducible`` and ``own_factor``. They are attributes
            too.

    Attributes:
        result: The record of the last solve, or None.
    """

    def __init__(self, comm: MPI.Intracomm, problem: Any, **options: Any) -> None:
        self._request: Request | None = None
        self._solver = NonlinearSolver()
        self._solver.late_jacobian.is_scripts_own = False
        self._created: list[Any] = []
        if not isinstance(comm, MPI.Comm):
            raise TypeError(f"comm must be an MPI communicator such as mesh.comm, not {comm!r}.")
        for name in ("F", "J", "form"):
            if not callable(getattr(problem, name, None)):
                raise TypeError(
                    f"problem has no method {name}. Pass NewtonSolver's problem class; in place of "
                    "the SNES-based NonlinearProblem, use dolfinx_aa.NonlinearProblem."
                )
        self._configuration = Configuration(options)
        self._configuration.read_petsc("nls_solve_")
        self._comm, self._problem = comm, problem
        self._hooks = Hooks(problem.F, problem.J, problem.form)
        self._unknown: Any = None
        self._compiler = adjoint.Compiler()
        self._compile_forms()

        self.atol, self.rtol, self.max_it = 1e-10, 1e-9, 50
        self.convergence_criterion = "residual"
        self.relaxation_parameter = 1.0
        self.report = self.error_on_nonconvergence = True
        self.result: Result | None = None
        self._ksp = self._own(PETSc.KSP().create(comm))
        self._ksp.setOptionsPrefix("nls_solve_")
        self._ksp.setPreSolve(partial(_before_linear_solve, weakref.ref(self)))
        # As `NewtonSolver` does, overwrite what the script chose for an earlier solver.
        defaults = {"nls_solve_ksp_type": "preonly", "nls_solve_pc_type": "lu"}
        for key in filter(PETSc.Options().hasName, defaults):
            PETSc.Options()[key] = defaults[key]
        with petsc_options_set(defaults):
            self._ksp.setFromOptions()
        if comm.size > 1 and all(isinstance(getattr(problem, n, None), fem.Form) for n in "aL"):
            _ = self._matrix(), self.b  # collective, and one rank may read them alone

    def solve(self, u: fem.Function) -> tuple[int, bool]:
        """Solve into ``u``, from the values that it holds.

        Returns:
            The iterations that Newton would have taken, and whether the solve converged.

        Raises:
            ConvergenceError: It did not, and ``error_on_nonconvergence`` is set. After any
                exception ``u`` is as it came in.
        """
        if self._request is None or u is not self._unknown:
            self._check_settings(u)
        self._solver.forget_incoming()
        try:
            result = self._solve(u)
            return result.newton_iterations, result.converged
        except BaseException:
            self._solver.restore(u.x.petsc_vec)
            raise

    def solve_adjoint(self, b: Any) -> fem.Function:
        """Solve Jᵀλ = b at the last answer, with λ = 0 in the Dirichlet rows.

        Args:
            b: A linear form, or a vector that is laid out like the residual.

        Returns:
            λ, as a new Function.
        """
        adjoint.require_answer(self.result)
        unknowns = [self._unknown]
        values = self._solver.solve_transposed(adjoint.owned_values(b, unknowns, self._compiler))
        return adjoint.as_functions(values, unknowns)[0]

    def _solve(self, u: fem.Function) -> Result:
        callbacks = self._callbacks(u)
        configuration = self._configuration
        configuration.read_petsc(callbacks.prefix)
        if u is not self._unknown:
            self._check_unknown(callbacks, u)
            self._unknown = u
            configuration.excuse_unused()
        attributes = vars(self)  # past `__setattr__`
        request = self._request or callbacks.request()
        if not (self._hooks.update or self._hooks.check):  # those would tie it to this solve
            attributes["_request"] = request
        attributes["result"] = None
        result = attributes["result"] = self._solver.solve(
            callbacks, request, configuration.options, configuration.operator_options
        )
        if self.report and log.get_log_level() in _TELLING and self._comm.rank == 0:
            log.log(log.LogLevel.INFO, f"dolfinx_aa: {result}")
        if result.converged:
            return result
        if self.error_on_nonconvergence or callbacks.raises_for(result.reason):
            raise ConvergenceError(str(result), result)
        return result

    @property
    def krylov_solver(self) -> Any:
        """The PETSc solver for Jacobians. It never solves with a mass matrix."""
        if self.result is not None and self._comm.size == 1:
            self._watched_matrix()  # so that it has its operators
        return copy.copy(self._ksp)  # a reference of the script's own, which it may destroy

    @property
    def A(self) -> Any:
        """The Jacobian matrix. After a solve it holds the Jacobian at the answer."""
        return self._solver.late_jacobian.hand_out(self._watched_matrix())

    @property
    def b(self) -> Any:
        """The residual vector; after a solve, F(u)."""
        if self._hooks.vector is None:
            self._hooks.vector = self._own(create_residual_vector(self._problem, self._unknown))
        return self._hooks.vector

    def setF(self, F: Callable, b: Any) -> None:
        """Have ``F(x, b)`` assemble the residual into ``b``."""
        self._hooks.residual, self._hooks.vector = F, b
        self._solver.destroy()

    def setJ(self, J: Callable, Jmat: Any) -> None:
        """Have ``J(x, Jmat)`` assemble the Jacobian."""
        self._hooks.jacobian, self._hooks.matrix = J, Jmat
        self._solver.late_jacobian.is_scripts_own = True
        self._solver.destroy()

    def setP(self, P: Callable, Pmat: Any) -> None:
        """Have ``P(x, Pmat)`` assemble the matrix that preconditions Jacobian solves."""
        self._hooks.preconditioner, self._hooks.preconditioner_matrix = P, Pmat
        self._solver.destroy()

    def set_form(self, form: Callable) -> None:
        """Have ``form(x)`` called before each residual."""
        self._hooks.form = form

    def set_update(self, update: Callable) -> None:
        """Have ``update(solver, dx, x)`` take each step, in place of x -= dx."""
        self._hooks.update, self._request = update, None

    def set_convergence_check(self, c: Callable) -> None:
        """Have ``c(solver, r)`` return (norm, converged) for the residual or the increment."""
        self._hooks.check, self._request = c, None

    def __setattr__(self, name: str, value: Any) -> None:
        if "_ksp" in self.__dict__ and name not in self.__dict__ and not hasattr(type(self), name):
            warn_if_misspelt(name, _SETTINGS)
        super().__setattr__(name, value)
        super().__setattr__("_request", None)  # a setting may have changed

    def __del__(self) -> None:
        if "_created" in self.__dict__:
            self._solver.destroy()
            for item in self._created:
                item.destroy()

    def _callbacks(self, u: fem.Function) -> NewtonCallbacks:
        return NewtonCallbacks(self, self._comm, self._ksp, self._hooks, u)

    def _matrix(self) -> Any:
        """On one rank, it is allocated only when it is first needed."""
        if self._hooks.matrix is None:
            self._hooks.matrix = self._own(create_jacobian_matrix(self._problem, self._unknown))
        return self._hooks.matrix

    def _watched_matrix(self) -> Any:
        if self._hooks.matrix is None:
            self._matrix()
            if self.result is not None:
                matrices = self._callbacks(self._unknown).hand_matrices_to_ksp()
                self._solver.late_jacobian.watch(matrices)
        return self._hooks.matrix

    def _own(self, item: Any) -> Any:
        self._created.append(item)
        return item

    def _compile_forms(self) -> None:
        """Refuse a form on another space now, and not at the first solve."""
        residual = getattr(self._problem, "L", None)
        if isinstance(residual, fem.Form):
            for name in ("implicit", "norm"):
                if not isinstance(form := getattr(self, name), (str, type(None))):
                    compile_on(name, form, residual.function_spaces[:1])

    def _check_settings(self, u: Any) -> None:
        if not isinstance(u, fem.Function):
            raise TypeError(
                f"u must be the problem's dolfinx.fem.Function, not {type(u).__name__}."
            )
        if self.convergence_criterion not in ("residual", "incremental"):
            raise ValueError(
                "convergence_criterion must be 'residual' or 'incremental', "
                f"not {self.convergence_criterion!r}."
            )
        require_number("atol", self.atol)
        require_number("rtol", self.rtol)
        require_number("relaxation_parameter", self.relaxation_parameter, positive=True)
        require_integer("max_it", self.max_it, 0)

    def _check_unknown(self, callbacks: NewtonCallbacks, u: fem.Function) -> None:
        comm = u.function_space.mesh.comm
        if MPI.Comm.Compare(self._comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("comm is not the communicator of u's mesh. Pass mesh.comm.")
        residual, configuration = getattr(self._problem, "L", None), self._configuration
        if callbacks.forms is not None:
            jacobian = callbacks.forms.jacobian_diagonal and callbacks.forms.jacobian_diagonal[0]
            require_unknown(
                Collective(comm),
                u,
                callbacks.forms.residual[0],
                jacobian,
                configuration.options.fused,
            )
        elif isinstance(residual, fem.Form) and self.b.getSize() != u.x.petsc_vec.getSize():
            raise ValueError("u is in another function space than the problem. Pass its unknown.")


def _before_linear_solve(reference: Callable[[], Any], ksp: Any, *_: Any) -> None:
    """The script uses the KSP, which may have neither a matrix nor a package that pivots yet."""
    solver = reference()
    if solver is None or solver.result is None:
        return
    has_operators = libpetsc.get("KSPGetOperatorsSet", ksp, libpetsc.Flag, libpetsc.Flag)[0]
    if has_operators and solver._hooks.matrix is None:  # they are the script's own
        return
    matrix = solver._watched_matrix()
    if ksp.getOperators()[0] == matrix:
        solver._solver.late_jacobian.pay()
        solver._callbacks(solver._unknown).prepare_ksp(matrix)
