"""What a failed or interrupted solve leaves behind, and what it says."""

import linecache
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_aa
from support import problems
from support.drivers import march
from support.scripts import distance, each_class, each_script, each_snes

pytestmark = pytest.mark.real


def without_a_root(is_unsteady=False):
    """Bratu's problem beyond its fold."""
    V = fem.functionspace(problems.square(8), ("P", 1))
    u, un, v = problems.states(V, None)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 9 * ufl.exp(u) * v) * ufl.dx(degree=3)
    if is_unsteady:
        F += 0.01 * (u - un) * v * ufl.dx
    return problems.Problem(F, u, [fem.dirichletbc(0.0, problems.dofs_where(V), V)])


def radiating_plate():
    """At zero kelvin nothing holds the temperature, so the first Jacobian is singular."""
    V = fem.functionspace(problems.square(12), ("P", 1))
    T, v = problems.states(V, None, 1)
    F = ((15 + 0.01 * T) * ufl.dot(ufl.grad(T), ufl.grad(v)) - 2e4 * v) * ufl.dx
    return problems.Problem(F + 4.5e-9 * (T**4 - 290.0**4) * v * ufl.ds, T)


def degenerate(p):
    V = fem.functionspace(problems.square(16), ("P", 1))
    u, v = problems.states(V, None, 1)
    viscosity = (1e-9 + ufl.dot(ufl.grad(u), ufl.grad(u))) ** problems.constant(V.mesh, p / 2 - 1)
    F = (viscosity * ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
    return problems.Problem(F, u, [fem.dirichletbc(0.0, problems.dofs_where(V), V)])


@each_script
@pytest.mark.parametrize("max_it", [3, 50])
def test_with_errors_off_u_is_no_worse_than_stock_leaves_it(way, max_it):
    options = {"snes_linesearch_type": "bt", "snes_max_it": max_it}
    stock, ours = (way(without_a_root(), flag, options) for flag in (False, True))
    assert stock.solve()[1] <= 0 and ours.solve()[1] <= 0
    assert np.isfinite(ours.b.norm()) and not ours.b.norm() > 1.1 * stock.b.norm()
    if max_it == 3:
        assert distance(ours.problem.u.x.array, stock.problem.u.x.array) < 1e-6


@each_snes
def test_a_singular_start_is_given_up_early(way):
    stock, ours = (way(radiating_plate(), flag) for flag in (False, True))
    count, reason = stock.solve()
    assert reason < 0
    assert ours.solve()[1] > 0 or ours.result.jacobian_assemblies <= count + 10


@each_snes
@pytest.mark.parametrize("p", [4, 5, 8])
def test_a_degenerate_start_is_solved_and_newton_is_said_to_fail(way, p):
    options = {"snes_linesearch_type": "none", "snes_max_it": 50}
    stock, ours = (way(degenerate(p), flag, options) for flag in (False, True))
    assert stock.solve()[1] < 0 < ours.solve()[1]
    assert "Newton would have failed" in ours.result.explain()
    assert ours.result.jacobian_assemblies < 40
    stock.problem.u.x.array[:] = ours.problem.u.x.array
    stock.solve()
    assert distance(ours.problem.u.x.array, stock.problem.u.x.array) < 1e-7


@each_script
@pytest.mark.parametrize("is_unsteady", [False, True])
def test_a_smaller_time_step_is_advised_only_where_there_is_one(way, is_unsteady):
    script = way(without_a_root(is_unsteady), ours=True)
    assert script.solve()[1] <= 0
    for text in (script.result.explain(), str(script.result)):
        assert ("time step" in text) == is_unsteady


class InterruptAt:
    """Presses Ctrl-C at the nth line that the plug-in runs. The ranks run unlike lines."""

    def __init__(self, nth):
        self.nth, self.lines = nth, 0

    def __enter__(self):
        sys.settrace(self._trace)
        return self

    def __exit__(self, *_):
        sys.settrace(None)

    def _trace(self, frame, event, _):
        if not frame.f_code.co_filename.startswith(dolfinx_aa.__path__[0]):
            return None
        # No signal can come between the end of a block and the clean-up that PETSc has in C.
        text = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
        counts = event == "line" and not text.lstrip().startswith("with ")
        self.lines += counts
        if counts and self.lines == self.nth:
            self.where = frame.f_code.co_qualname, frame.f_lineno
            raise KeyboardInterrupt
        return self._trace


@pytest.mark.serial
@each_class
@pytest.mark.parametrize("build", [problems.transport, problems.material_state])
@pytest.mark.parametrize("earlier_solves", [0, 2])
def test_an_interrupt_at_any_line_leaves_u_and_a_usable_solver(way, build, earlier_solves, large):
    problem = build()
    first, old = problem.u.x.array.copy(), problem.history[0]
    problem.steps = earlier_solves

    def prepared():
        problem.u.x.array[:] = old.x.array[:] = first
        march(problem, (script := way(problem, ours=True)).solve)
        return script

    prepared().solve()  # so that all is compiled
    script = prepared()
    with InterruptAt(0) as whole:
        script.solve()
    expected = problem.u.copy()
    for nth in np.random.default_rng(0).integers(1, whole.lines, 12):
        script = prepared()
        try:
            with InterruptAt(nth) as interrupt:
                script.solve()
        except KeyboardInterrupt:
            assert np.array_equal(problem.u.x.array, old.x.array), interrupt.where
            assert script.solve()[1] > 0, interrupt.where
        assert distance(problem.u.x.array, expected.x.array) < 1e-7, interrupt.where
