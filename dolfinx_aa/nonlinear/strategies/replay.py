"""Newton once more, bit for bit, for a tolerance that is met or missed by rounding error."""

from dolfinx_aa.linear.base import Need
from dolfinx_aa.nonlinear.state import State
from dolfinx_aa.nonlinear.strategies.base import Outcome
from dolfinx_aa.nonlinear.strategies.newton import Newton
from dolfinx_aa.result import Reason
from dolfinx_aa.trace import Event


class Replay(Newton):
    """Only the stock assembler and the user's solver, from the incoming u, have Newton's bits."""

    def enter(self, state: State) -> Outcome:
        problem, newton = self.problem, state.newton
        problem.fall_back_to_stock()
        self.memory.selector.require(problem, Need.USERS_BITS)
        point = problem.as_newton_sees(state.start.newton_x)
        norms = newton.norms._replace(iteration=0, residual=state.first_norm, first_step=0.0)
        return state._replace(newton=newton._replace(point=point, norms=norms)), None

    def _end(self, state: State, reason: Reason) -> Outcome:
        if reason.converged:
            return state._replace(reason=reason), Event.FINISHED
        return super()._end(state, reason)

    def _end_at_rounding(self, state: State) -> None:
        """Newton goes on to its limit."""

    def _should_keep_jacobian(self, state: State, contraction: float, is_exact: bool) -> bool:
        return False
