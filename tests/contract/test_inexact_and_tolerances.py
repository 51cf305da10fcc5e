"""Scripts whose iteration is not really Newton's, and tolerances far from the usual ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_aa.petsc_options import has_been_read
from dolfinx_aa.trace import Phase, Route
from support import problems
from support.drivers import march, needs_snes_problem, tight_newton
from support.scripts import ByClass, distance, each_script, each_snes, gathered

pytestmark = [pytest.mark.real, pytest.mark.usefixtures("large")]


def exact(problem):
    return ufl.derivative(problem.F, problem.u)


SET_UPS = {
    "Picard J": lambda p: (problems.picard_matrix(p), None, {}),
    "scaled J": lambda p: (1.3 * exact(p), None, {}),
    "Picard P": lambda p: (None, problems.picard_matrix(p), {}),
    "one cycle": lambda p: (None, None, {"pc_type": "gamg"}),
    "two iterations": lambda p: (
        None,
        None,
        {"pc_type": "gamg"} | CAPPED,
    ),
    "Cholesky": lambda p: (None, None, {"pc_type": "cholesky"}),
}
CAPPED = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_convergence_test": "skip"}


def assert_counts_agree(build):
    (stock, expected), (ours, found) = build(ours=False), build(ours=True)
    for (wanted, reason), (count, our_reason) in zip(stock, ours, strict=True):
        assert reason == our_reason > 0, (stock, ours)
        assert abs(count - wanted) <= max(1, wanted / 10), (
            stock,
            ours,
        )
    assert distance(found, expected) < 1e-6
    return stock


@each_script
@pytest.mark.parametrize("set_up", SET_UPS)
def test_the_count_is_stocks(way, set_up):
    def run(ours):
        problem = problems.transport(12)
        problem.J, P, options = SET_UPS[set_up](problem)
        problem.dt.value = 0.01
        return march(problem, way(problem, ours, options, P).solve), problem.u.x.array

    assert max(count for count, _ in assert_counts_agree(run)) > 4


@each_script
def test_a_tangent_that_is_exact_only_in_the_first_steps(way):
    def run(ours):
        problem = problems.transport(8)
        u, v = problem.u, problem.F.arguments()[0]
        linear = (500 * (u - problem.history[0]) * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        sink = problems.constant(u.function_space.mesh, 0.0)
        problem.F, problem.J = linear + sink * u**3 * v * ufl.dx, ufl.derivative(linear, u)
        problem.before_step = lambda step: setattr(sink, "value", 50.0 * (step > 8))
        problem.steps = 12
        return march(problem, way(problem, ours).solve), u.x.array

    assert assert_counts_agree(run)[-1][0] > 4


@each_script
@pytest.mark.parametrize("set_up", ["given", "Cholesky", "preonly"])
def test_an_exact_set_up_that_only_looks_doubtful_gets_the_quick_route(way, set_up):
    problem = problems.reaction()
    problem.J, problem.steps = exact(problem), 6
    options = {"Cholesky": {"pc_type": "cholesky"}, "preonly": {"pc_type": "redundant"}}
    script = way(problem, True, options.get(set_up))
    march(problem, script.solve)
    assert script.result.trace[:1] == (Route.MILD,)
    assert script.result.trace.phases[-1] is Phase.ACCELERATED


@each_snes
def test_a_tight_rtol_is_met_under_the_default_stol(way):
    script = way(problem := problems.transport(), True, {"snes_rtol": 1e-12})
    polish = tight_newton(problem)

    def solve():
        script.solve()
        answer = gathered(problem.u.x.array)
        polish()
        root, old = gathered(problem.u.x.array), gathered(problem.history[0].x.array)
        assert np.abs(answer - root).max() < 1e-11 * np.abs(root - old).max()

    march(problem, solve)


@each_script
def test_a_loose_atol_is_met_as_accurately_as_by_newton_and_no_more(way):
    problem = problems.transport()
    problem.dt.value, problem.steps, polish = 1e-4, 8, tight_newton(problem)
    stock, ours = (way(problem, flag, {"snes_atol": 1e-4}) for flag in (False, True))

    def solve():
        answers = []
        for run in (ours.solve, stock.solve, polish):
            problem.u.x.array[:] = problem.history[0].x.array
            answers.append((run(), problem.u.x.array.copy()))
        (end, found), (stock_end, newtons), (_, root) = answers
        assert end == stock_end and end[0] == 1
        assert distance(found, root) <= 1.5 * distance(newtons, root)
        return ours.result

    results = march(problem, solve)
    assert min(each.residual_norms[-1] for each in results) > 1e-12
    assert np.median([each.sub_iterations for each in results]) <= 3


@each_snes
def test_a_request_to_reuse_the_preconditioner_is_ignored_as_petsc_ignores_it(way):
    def run(ours):
        problem = problems.steady()
        script = way(problem, ours, {"ksp_reuse_preconditioner": True})
        return march(problem, script.solve), problem.u.x.array

    assert_counts_agree(run)


@needs_snes_problem
def test_nested_options_reach_a_ksp_that_the_script_sets_up_itself():
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_type": "sor"}
    script = ByClass(problems.transport(8), True, options)
    fem.petsc.assemble_matrix(script.A, script.solver.J)
    script.A.assemble()
    script.ksp.setOperators(script.A)
    script.ksp.setUp()
    assert script.ksp.getPC().getBJacobiSubKSP()[0].getPC().getType() == "sor"


@each_script
def test_petsc_is_not_left_to_warn_of_options_for_a_solver_that_was_never_needed(way):
    script = way(problems.transport(), True, {"mat_mumps_icntl_14": 50})
    script.solve()
    assert "jacobian" not in script.result.operators
    assert has_been_read(script.ksp.getOptionsPrefix() + "mat_mumps_icntl_14")
