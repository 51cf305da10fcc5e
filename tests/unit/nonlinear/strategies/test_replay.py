"""A tolerance at rounding error is met or missed as Newton meets or misses it."""

import numpy as np
import pytest

from dolfinx_aa import Reason
from dolfinx_aa.nonlinear.checks.tolerances import Tolerances
from dolfinx_aa.trace import Phase
from support.scalar import square_root

pytestmark = [pytest.mark.serial, pytest.mark.real]
LAST_BIT = Tolerances(residual_atol=3e-16)  # at the nearest numbers, x² - 2 is ±4.4e-16


def test_it_repeats_newton_from_the_incoming_u_up_to_the_limit():
    equation = square_root(2, 1.0)
    expected = np.abs([equation.f(x)[0] for x in equation.newton()])
    result = equation.solve(LAST_BIT, max_it=20, is_predictable=False)
    assert result.trace.phases[:3] == (Phase.START, Phase.NEWTON, Phase.REPLAY)
    first, last = (stage.sub_iterations + 1 for stage in result.trace.stages[1:3])
    replayed = result.residual_norms[first:last]
    assert len(replayed) == result.newton_iterations == 20
    np.testing.assert_allclose(replayed[: len(expected) - 1], expected[1:], rtol=1e-3)


def test_it_reports_the_count_at_which_the_users_solver_gets_through():
    """Its second run stands for the stock assembler, whose last bits are not the fused one's."""
    equation, seen = square_root(2, 1.0), []

    def f(x):
        seen.append(x[0])
        has_restarted = 1.5 in seen and 1.0 in seen[seen.index(1.5) :]
        return np.where(has_restarted & (abs(x * x - 2) < 1e-15), 0, x * x - 2)

    equation.f = f
    result = equation.solve(LAST_BIT, max_it=20, is_predictable=False)
    assert result.trace.phases[-1] is Phase.REPLAY
    assert (result.reason, result.newton_iterations) == (Reason.CONVERGED_RESIDUAL, 5)
