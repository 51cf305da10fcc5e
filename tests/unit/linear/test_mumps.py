"""MUMPS in place of the script's direct solver, and older factors under Newton's steps."""

import numpy as np
import pytest

from dolfinx_aa.linear import mumps
from dolfinx_aa.linear.own_pc import OwnPc
from dolfinx_aa.trace import Route
from support import problems
from support.drivers import WAYS_IN, assert_same_answer, by_solver, reference
from support.large import newtons_counts, solid, taking_the_large_paths

pytestmark = pytest.mark.real
DISTRIBUTED = "distributed jacobian"
needs_single = pytest.mark.skipif(not mumps._HAS_SINGLE, reason="PETSc 3.25 on")


@pytest.fixture
def factors(monkeypatch):
    """The options of each of our PCs, once for each time that it is set up."""
    made, set_up = [], OwnPc.set_up

    def noting(self, matrix):
        made.append({key.partition("_")[2]: value for key, value in self._options.items()})
        set_up(self, matrix)

    monkeypatch.setattr(OwnPc, "set_up", noting)
    with taking_the_large_paths(DISTRIBUTED):
        yield made


@pytest.mark.parametrize("run", WAYS_IN)
@pytest.mark.parametrize(
    ("build", "kind"),
    [(solid, "cholesky"), pytest.param(problems.taylor_hood, "lu", marks=needs_single)],
)
def test_symmetry_is_found_and_the_answer_is_newtons(build, kind, run, factors):
    assert run(problem := build())[0].operators[0] == DISTRIBUTED
    assert factors[-1]["pc_type"] == kind
    assert ("pc_precision" in factors[-1]) == mumps._HAS_SINGLE
    assert_same_answer(problem.u, reference(build))


@needs_single
def test_a_matrix_beyond_single_precision_is_factored_in_double(factors):
    assert by_solver(problem := solid(1e-45))[0].operators[0] == DISTRIBUTED
    assert "pc_precision" not in factors[-1]
    assert_same_answer(problem.u, reference(solid))


def heavy():
    """Each step is too nonlinear to start with sub-iterations."""
    problem = solid()
    step_of = problem.before_step
    problem.before_step = lambda step: step_of(8 * step + 7)
    return problem


@pytest.mark.parametrize("name", [DISTRIBUTED, "factored jacobian", "jacobian"])
def test_newtons_steps_are_taken_under_an_older_factor(name, monkeypatch):
    from dolfinx_aa.policy.selector import Selector

    served, book = [], Selector.book_older_factor
    monkeypatch.setattr(
        Selector, "book_older_factor", lambda *given: served.append(given[-1]) or book(*given)
    )
    with taking_the_large_paths(name):
        results = by_solver(problem := heavy())
    assert any(served) and results[-1].trace.route in (Route.MILD, Route.NONLINEAR)
    assert_same_answer(problem.u, reference(heavy))
    counts = [result.newton_iterations for result in results]
    assert np.abs(np.subtract(counts, newtons_counts(heavy))).max() <= 1
