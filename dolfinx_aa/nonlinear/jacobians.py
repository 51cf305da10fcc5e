"""The three ways to solve with a frozen Jacobian: which are open, and what each costs."""

from functools import cached_property
from typing import NamedTuple

from dolfinx_aa.jit import Unsupported
from dolfinx_aa.nonlinear.backoff import Backoff
from dolfinx_aa.nonlinear.costs import Costs
from dolfinx_aa.preconditioners.explicit import Explicit
from dolfinx_aa.preconditioners.factored import FactoredJacobian
from dolfinx_aa.preconditioners.jacobian import FrozenJacobian, FusedJacobian, InexactJacobian
from dolfinx_aa.preconditioners.own_matrix import OwnMatrix
from dolfinx_aa.problem.system import Iterate, System

_COMPARABLE_FIELDS = 1e3


class Price(NamedTuple):
    """What it costs to build an operator, and to apply it once."""

    build: float
    solve: float


class Jacobians:
    """In order of preference: Krylov with Jacobi, our own factor, and the user's solver.

    Args:
        system: The problem.
        costs: Of its parts.
        explicit: Its diagonal operator, which knows how stiff it is.
        only_users: Offer nothing but the user's solver, at its own tolerance.

    Attributes:
        users: The operator that applies the user's solver.
    """

    def __init__(
        self, system: System, costs: Costs, explicit: Explicit | None, only_users: bool
    ) -> None:
        self._system, self._costs, self._explicit = system, costs, explicit
        self._only_users, self._fields_comparable = only_users, False
        self.users = FrozenJacobian(system)
        self._inexact: InexactJacobian | FusedJacobian | None = None
        self._factored: FactoredJacobian | None = None
        self._can_compile = system.may_compile
        self._inexact_bar, self._factor_bar = Backoff(32, 1024), Backoff(32, 1024)

    def start(self, point: Iterate) -> None:
        """A solve begins. A rough linear solve would neglect a field far smaller than another."""
        layout = self._system.layout
        self._fields_comparable = True
        if layout.count > 1:
            sizes = layout.norms(point.x)[0]
            smallest = sizes[sizes > 0].min(initial=float("inf"))
            self._fields_comparable = sizes.max() <= _COMPARABLE_FIELDS * smallest
        self.users.may_relax = self._fields_comparable and not self._only_users

    def finish(self) -> None:
        """A solve has ended."""
        self._inexact_bar.tick()
        self._factor_bar.tick()

    def best(self) -> FrozenJacobian:
        """The first that is open and looks able to pay. It is not yet prepared."""
        if self.krylov_pays():
            return self._krylov()
        if self._may_factor() and self._factored is None:
            try:
                self._factored = FactoredJacobian(self._system, self._own)
            except Unsupported:
                self._can_compile = False
        return (self._may_factor() and self._factored) or self.users

    def is_krylov(self, operator: object) -> bool:
        """Whether this is the operator that solves roughly, by our own Krylov method."""
        return operator is not None and operator is self._inexact

    def is_open(self, operator: object) -> bool:
        """Whether an operator from an earlier solve may go on."""
        if isinstance(operator, FactoredJacobian):
            return self._may_factor()
        return not self.is_krylov(operator) or self.krylov_pays()

    def strike(self, operator: FrozenJacobian) -> bool:
        """Its linear solve failed. Return whether there is another to try."""
        if operator is self.users:
            return False
        (self._inexact_bar if self.is_krylov(operator) else self._factor_bar).strike()
        return True

    def krylov_pays(self) -> bool:
        """Whether Krylov with Jacobi is open, and should beat a direct solver."""
        saddle_point = self._explicit is not None and self._explicit.has_zero_diagonal
        if saddle_point or not self.users.may_relax or self._inexact_bar.remaining:
            return False
        if self._system.host.needs_own_solver():
            return False
        if not self._costs.is_direct(self._system.host.ksp):
            return True
        per_digit = self._costs.iterations_per_digit(
            self._explicit.mass_share if self._explicit else 0
        )
        set_up, solve = self._solver_costs(self._may_factor())
        return 5 * per_digit * self._costs.fused_product < 3 * solve + set_up / 4

    def krylov_price(self) -> Price:
        """The assembly for the Krylov method, and one product with its matrix."""
        costs = self._costs
        return Price(self._assembly(), costs.fused_product if self._own else costs.krylov_iteration)

    def accurate_price(self) -> Price:
        """That of our own factor if it is open, and otherwise that of the user's solver."""
        factors = self._may_factor()
        set_up, solve = self._solver_costs(factors)
        return Price((self._assembly() if factors else self._costs.assembly) + set_up, solve)

    def destroy(self) -> None:
        """Free PETSc objects."""
        for operator in (self._inexact, self.users):
            if operator is not None:
                operator.destroy()

    def _may_factor(self) -> bool:
        host = self._system.host
        barred = self._only_users or self._factor_bar.remaining or host.needs_own_solver()
        return not barred and self._costs.own_factor_pays(host.ksp) and self._can_compile

    def _solver_costs(self, factors: bool) -> tuple[float, float]:
        if not factors:
            return self._costs.of_user_solver(self._system.host.ksp)
        return self._costs.of_own_factor(self._factored is not None and self._factored.is_planned)

    def _assembly(self) -> float:
        return self._fused_assembly if self._own else self._costs.assembly

    def _krylov(self) -> InexactJacobian | FusedJacobian:
        if self._inexact is None:
            affordable = 0.25 * sum(self.accurate_price()) / self._costs.krylov_iteration
            limit = int(min(max(affordable, 50), 2000))
            if self._own:
                self._inexact = FusedJacobian(self._system, self._own, 3 * limit)
            else:
                self._inexact = InexactJacobian(self._system, limit)
        return self._inexact

    @cached_property
    def _own(self) -> OwnMatrix | None:
        try:
            return OwnMatrix(self._system)
        except Unsupported:
            return None

    @cached_property
    def _fused_assembly(self) -> float:
        assert self._own is not None
        return self._costs.of_fused_jacobian(self._own.form.kernels)
