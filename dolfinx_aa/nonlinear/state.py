"""The two records: what lasts between solves, and what lasts within one."""

from dataclasses import dataclass

from dolfinx_aa.nonlinear.compiled import CompiledNewton
from dolfinx_aa.nonlinear.count import NewtonCount
from dolfinx_aa.nonlinear.fronts import FrontWatch
from dolfinx_aa.nonlinear.history import History
from dolfinx_aa.nonlinear.plain import PlainNewton
from dolfinx_aa.nonlinear.predictor import Predictor
from dolfinx_aa.nonlinear.request import Request
from dolfinx_aa.nonlinear.rounding import Rounding
from dolfinx_aa.nonlinear.window import Window
from dolfinx_aa.options import Options
from dolfinx_aa.preconditioners.linear import FormMatrix
from dolfinx_aa.problem.problem import Iterate, Problem
from dolfinx_aa.selection.selector import Selector
from dolfinx_aa.selection.start import StartMode


@dataclass(frozen=True)
class Memory:
    """What lasts between solves. Each part alone writes its own state."""

    options: Options
    selector: Selector
    start_mode: StartMode
    predictor: Predictor
    window: Window
    rounding: Rounding
    count: NewtonCount
    fronts: FrontWatch
    compiled: CompiledNewton
    plain: PlainNewton
    norm: FormMatrix | None

    def destroy(self) -> None:
        """Free PETSc objects. Collective."""
        self.selector.destroy()
        if self.norm is not None:
            self.norm.destroy()


@dataclass(frozen=True)
class Solve:
    """One solve.

    Attributes:
        start: The incoming u, with the Dirichlet data imposed.
    """

    problem: Problem
    request: Request
    memory: Memory
    start: Iterate
    history: History

    @property
    def follows_newton(self) -> bool:
        """Whether every iterate is to be Newton's own, by the user's solver."""
        return self.request.wants_iterates and self.memory.selector.has_jacobian

    @property
    def stops_plainly(self) -> bool:
        """Whether this is the published iteration, which checks nothing but the script's test."""
        options, request = self.memory.options, self.request
        if not options.is_published_iteration or request.test is not None:
            return False
        on_residual = not request.step_tolerance(1.0, 1.0)
        return options.operator == "form" or (on_residual and self.problem.layout.count == 1)
