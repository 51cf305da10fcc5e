"""The lifting on moved cells alone, against DOLFINx's own residual."""

from functools import partial

import numpy as np
import pytest

from dolfinx_aa.problem.lifting import Lifting
from support import problems
from support.drivers import march, needs_snes_problem, snes_problem_for, solver_for
from support.large import solid

pytestmark = pytest.mark.real


def assert_lifts_as_stock(solver, monkeypatch):
    """Ever more entries miss the data, and then fewer."""
    calls, lift = [], Lifting.__call__
    monkeypatch.setattr(Lifting, "__call__", lambda *given: calls.append(1) or lift(*given))
    with solver.late_jacobian.at_the_end() as (problem, point):
        for share in (0.1, 0.5, 1.0, 0.2):
            rows = problem.constraints.rows
            x, moved = point.x.copy(), rows[: 1 + int(share * len(rows))]
            x[moved] += 0.01 * problem.random()[moved]
            ours, stock = problem.as_newton_sees(x), problem.as_newton_sees(x, stock=True)
            assert np.array_equal(ours.x, stock.x) and ours.origin is x
            size = problem.ranks.norm(stock.residual - problem.evaluate(x).residual)
            assert problem.ranks.norm(ours.residual - stock.residual) < 1e-8 * size
    assert len(calls) == 4


@pytest.mark.parametrize("build", [problems.moving_boundary_values, problems.taylor_hood, solid])
def test_one_form(build, monkeypatch):
    solver = solver_for(problem := build())
    march(problem, partial(solver.solve, problem.u))
    assert_lifts_as_stock(solver._solver, monkeypatch)


@needs_snes_problem
@pytest.mark.parametrize("kind", [None, "nest"])
def test_blocks(kind, monkeypatch):
    F, u, _, given = problems.blocked_flow()
    (nonlinear := snes_problem_for(problems.Problem(F, u, **given), kind=kind)).solve()
    assert_lifts_as_stock(nonlinear._context._solver, monkeypatch)
