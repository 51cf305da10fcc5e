"""Callbacks that keep state, read the solve's progress, or end it."""

import ctypes
import warnings
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_aa.trace import Phase, Route
from support import problems
from support.drivers import march
from support.scripts import distance, each_script, each_snes

pytestmark = [pytest.mark.real, pytest.mark.usefixtures("large")]
COMM = MPI.COMM_WORLD


def in_a_function(u, peak):
    def update():
        peak.x.array[:] = np.maximum(peak.x.array, u.x.array)

    return update


def in_an_array_that_is_bound_anew(u, peak):
    law = SimpleNamespace(history=peak.x.array.copy())

    def update():
        law.history = np.maximum(law.history, u.x.array)
        peak.x.array[:] = law.history

    return update


def in_a_number(u, peak):
    most = 0.0

    def update():
        nonlocal most
        most = max(most, COMM.allreduce(u.x.array.max(), MPI.MAX))
        peak.x.array[:] = most

    return update


def in_a_petsc_vector(u, peak):
    history = peak.x.petsc_vec.copy()

    def update():
        history.array[:] = np.maximum(history.array, u.x.petsc_vec.array_r)
        history.copy(peak.x.petsc_vec)
        peak.x.scatter_forward()

    return update


def out_of_reach(u, peak):
    """As in a compiled material law."""
    store = (ctypes.c_double * peak.x.array.size)()

    def update():
        peak.x.array[:] = np.maximum(store, u.x.array, out=np.frombuffer(store))

    return update


def with_no_memory(u, peak):
    calls = SimpleNamespace(count=0, seconds=0.0)

    def update():
        calls.count, calls.seconds = calls.count + 1, calls.seconds + 0.1
        peak.x.array[:] = 1e-6 * u.x.array

    return update


def softened(keeping):
    """A load that rises and falls, on a material that remembers its peak."""
    V = fem.functionspace(problems.square(10), ("P", 1))
    u, un, peak, v = problems.states(V, None, 3)
    load = problems.constant(V.mesh, 0.0)
    flux = (1 + u**2) / (1 + 0.01 * peak) * ufl.grad(u)
    F = ((30 * (u - un) - load) * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx
    bcs = [fem.dirichletbc(0.0, problems.dofs_where(V), V)]

    def before_step(step):
        load.value = 5 * np.sin(0.5 * step + 0.5)

    problem = problems.Problem(F, u, bcs, [un], before_step, 10, on_evaluation=keeping(u, peak))
    return problem, peak


@each_script
@pytest.mark.parametrize(
    "keeping", [in_a_function, in_an_array_that_is_bound_anew, in_a_number, in_a_petsc_vector]
)
def test_a_running_maximum_ends_as_under_newton(way, keeping):
    peaks = []
    for ours in (False, True):
        problem, peak = softened(keeping)
        script = way(problem, ours)
        assert all(reason > 0 for _, reason in march(problem, script.solve))
        peaks.append(peak.x.array)
    assert distance(*peaks) < 1e-7
    assert script.result.trace.route is Route.CALLBACK
    assert "only Newton's own iterates" in script.result.explain()


@each_script
def test_state_that_cannot_be_put_back_gets_one_warning(way):
    script = way(problem := softened(out_of_reach)[0], ours=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        march(problem, script.solve)
    assert COMM.allreduce(sum("keeps state" in str(each.message) for each in caught)) == 1
    assert script.result.trace.route is Route.CALLBACK


@each_script
def test_a_callback_that_only_counts_its_calls_keeps_the_quick_route(way):
    script = way(problem := softened(with_no_memory)[0], ours=True)
    traces = march(problem, lambda: script.solve() and script.result.trace)
    assert Route.CALLBACK not in {trace.route for trace in traces}
    assert any(trace.phases[-1] is Phase.ACCELERATED for trace in traces)


def wrapped(script, which, action):
    snes = script.snes
    *outputs, (stock, arguments, keywords) = getattr(snes, f"get{which}")()

    def callback(snes, x, *given):
        stock(snes, x, *given, *arguments, **keywords)
        action(snes, *given)

    getattr(snes, f"set{which}")(callback, *outputs)


@each_snes
@pytest.mark.parametrize("which", ["Function", "Jacobian"])
@pytest.mark.parametrize("line_search", ["none", "bt"])
def test_a_callback_sees_stocks_iteration_number_and_norm(way, which, line_search):
    def run(ours):
        problem, seen = problems.transport(8), []
        script = way(problem, ours, {"snes_linesearch_type": line_search})
        wrapped(script, which, lambda s, *_: seen.append((s.its, s.getFunctionNorm())))
        march(problem, script.solve)
        return np.array(seen)

    np.testing.assert_allclose(run(True), run(False), rtol=1e-4, atol=1e-12)


@each_snes
def test_a_switch_from_picard_to_newton_happens(way):
    def run(ours):
        problem = problems.transport(8)
        problem.dt.value, picard = 0.05, fem.form(problems.picard_matrix(problem))

        def spoil(snes, A, P):
            if snes.getIterationNumber() < 3:
                A.zeroEntries()
                fem.petsc.assemble_matrix(A, picard, bcs=problem.bcs)
                A.assemble()

        wrapped(script := way(problem, ours), "Jacobian", spoil)
        return march(problem, script.solve)

    assert run(True) == run(False)


@each_snes
@pytest.mark.parametrize("which", ["Function", "Jacobian"])
@pytest.mark.parametrize("reason", [-1, -4])
def test_a_reason_that_a_callback_sets_ends_the_solve(way, which, reason):
    def run(ours):
        problem = problems.transport(8)
        script, problem.steps = way(problem, ours), 3
        march(problem, script.solve)
        limit = 0.999 * COMM.allreduce(problem.u.x.array.max(), MPI.MAX)

        def refuse(snes, *_):
            if COMM.allreduce(problem.u.x.array.max(), MPI.MAX) < limit:
                snes.setConvergedReason(reason)

        wrapped(script, which, refuse)
        return script.solve()

    stock, ours = run(False), run(True)
    assert ours[1] == stock[1] == reason and abs(ours[0] - stock[0]) <= 1
