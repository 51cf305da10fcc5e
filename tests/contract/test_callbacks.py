"""The callbacks that a script hangs on a SNES, beside Newton."""

import numpy as np
import pytest
from dolfinx import fem

from support.contract import COMM, HARD, Expect, Model, Row, boom, form_without_u, near
from support.contract_snes import Reason, check, each_way

pytestmark = pytest.mark.real
ANSWER, ANSWER_OR_HANDED, ITERATES, HANDED, OR_BETTER, RAISES = Expect
model = pytest.fixture(scope="module")(lambda: Model())


def watched(install, sees_predictions=False):
    """Inside a monitor or a test, the SNES's vectors and numbers are those of the iterate.

    A test is also asked about Newton's predicted iterates, for which the solution is the root.
    """

    def setup(run):
        calls = []

        def record(snes, iteration, norm):
            x, f = snes.getSolution().copy(), snes.getFunction()[0]
            calls.append((iteration, snes.getIterationNumber(), norm, snes.norm, f.norm(), x))

        def observe():
            given, counted, norms, stored, of_vector, iterates = zip(*calls, strict=True)
            calls.clear()
            real = [0, -1] if sees_predictions else range(len(norms))
            return {
                "only the first call is number 0": given[0] == 0 and 0 not in given[1:],
                "numbers do not fall": sorted(given) == list(given),
                "getIterationNumber agrees": given == counted,
                "it starts at the incoming u": near(norms[0], run.first_residual),
                "it ends at the answer": near(norms[-1], run.model.residual()),
                "getFunctionNorm agrees": near(norms, stored),
                "getFunction agrees": near(norms, of_vector),
                "getSolution agrees": all(
                    near(norms[i], run.model.residual(iterates[i])) for i in real
                ),
            }

        install(run.snes, record)
        return observe

    return setup


def as_test(snes, record):
    snes.setConvergenceTest(lambda s, i, norms: record(s, i, norms[2]) or 2 * (norms[2] < 1e-9))


def two_monitors(run):
    calls = {"first": [], "second": []}
    run.snes.setMonitor(lambda snes, i, norm, name: calls[name].append(i), args=("first",))
    run.snes.setMonitor(lambda snes, i, norm, name: calls[name].append(i), kargs={"name": "second"})

    def observe():
        run.snes.monitor(99, 1.0)
        return {"both see all": calls["first"] == calls["second"] and len(calls["first"]) > 2}

    return observe


def cancelled(cancel):
    def setup(run):
        run.snes.setMonitor(boom)
        cancel(run.snes)

    return setup


def monitor_stops(reason, at):
    def setup(run):
        run.snes.setMonitor(lambda snes, i, norm: i == at and snes.setConvergedReason(reason))
        return lambda: {"reason": run.snes.getConvergedReason()}

    return setup


def history(reset):
    def setup(run):
        snes, norms = run.snes, []
        snes.setConvergenceHistory(reset=reset)
        snes.setMonitor(lambda snes, i, norm: norms.append(norm))

        def observe():
            logged, linear = snes.getConvergenceHistory()
            seen = {
                "as the monitor saw": list(logged) == norms,
                "linear": len(linear) == len(norms),
            }
            snes.logConvergenceHistory(5.0, 1)
            norms[:] = [] if reset else [*norms, 5.0]
            return seen | {"appended": snes.history[0][-1]}

        return observe

    return setup


def own_test(passes, reason=Reason.CONVERGED_FNORM_ABS):
    def setup(run):
        run.snes.setConvergenceTest(lambda *given: reason if passes(*given) else Reason.ITERATING)
        return lambda: {"reason": run.snes.getConvergedReason()}

    return setup


def fixed_count(run):
    run.snes.setConvergenceTest(lambda snes, i, norms: Reason.CONVERGED_ITS if i >= 2 else 0)


def initial_guess(run):
    calls, firsts = [], []
    run.snes.setInitialGuess(lambda snes, x: calls.append(x.set(0.5)))
    run.snes.setMonitor(lambda snes, i, norm: i or firsts.append(norm))
    return lambda: {"calls": len(calls), "first residuals": list(firsts)}


def update(run):
    calls = []
    run.snes.setUpdate(lambda snes, i: calls.append(i))
    return lambda: {"calls": list(calls)}


def precheck(run):
    def clip(x, y):
        y.array[:] = np.clip(y.array_r, -0.2, 0.2)
        return True

    run.snes.setLineSearchPreCheck(clip)


def objective(run):
    energy = fem.form(run.model.ufl_energy)

    def evaluate(snes, x):
        run.model.take(x)
        return COMM.allreduce(fem.assemble_scalar(energy))

    run.snes.setObjective(evaluate)
    return lambda: {"energy": run.snes.computeObjective(run.x)}


def wrap_residual(snes, before=lambda x: None, after=lambda x, b: None):
    b, (stock, arguments, keywords) = snes.getFunction()

    def residual(snes, x, b):
        before(x)
        stock(snes, x, b, *arguments, **keywords)
        after(x, b)

    snes.setFunction(residual, b)


def shifted(run):
    wrap_residual(run.snes, after=lambda x, b: b.shift(0.05))
    return {}


def last_call(run):
    """Scripts keep the material state that the last evaluation left."""
    states = []
    wrap_residual(run.snes, lambda x: states.append(x.array_r.copy()))
    return lambda: {"is at the answer": np.array_equal(states[-1], run.x.array_r)}


def jacobian(replacement):
    def setup(run):
        A, P, (stock, arguments, keywords) = run.snes.getJacobian()

        def assemble(snes, x, A, P):
            stock(snes, x, A, P, *arguments, **keywords)
            replacement(A)

        run.snes.setJacobian(assemble, A, P)

    return setup


def directly(setup):
    """Through ``snes.solve``, which our class does not wrap."""

    def both(run):
        setup(run)
        run.solve = lambda: run.snes.solve(None, run.x)

    return both


def refreshed(run):
    wrap_residual(run.snes, lambda x: (run.model.take(x), run.model.refresh()))


def small_update(snes, i, norms):
    return i > 0 and snes.getSolutionUpdate().norm() < 1e-8


RAISERS = {
    "monitor": lambda run: run.snes.setMonitor(boom),
    "test": lambda run: run.snes.setConvergenceTest(boom),
    "residual": lambda run: wrap_residual(run.snes, boom),
    "initial guess": lambda run: run.snes.setInitialGuess(boom),
    "update": lambda run: run.snes.setUpdate(boom),
}
ONCE = {"steps": 1, "load": HARD}
ROWS = [
    Row("setMonitor", ANSWER, watched(lambda snes, record: snes.setMonitor(record))),
    Row("setMonitor, hard", ANSWER, watched(lambda s, record: s.setMonitor(record)), load=HARD),
    Row("two monitors", ANSWER, two_monitors),
    Row("cancelMonitor", ANSWER, cancelled(lambda snes: snes.cancelMonitor())),
    Row("monitorCancel", ANSWER, cancelled(lambda snes: snes.monitorCancel())),
    Row("a monitor fails the solve", OR_BETTER, monitor_stops(Reason.DIVERGED_DTOL, 1), steps=1),
    Row("a monitor ends the solve", ITERATES, monitor_stops(Reason.CONVERGED_ITS, 0)),
    Row("history", ANSWER, history(reset=False)),
    Row("history, reset", ANSWER, history(reset=True)),
    Row("what a test sees", ANSWER, watched(as_test, sees_predictions=True)),
    Row("test of the residual", ANSWER, own_test(lambda s, i, norms: norms[2] < 1e-9)),
    Row("test of the step", ANSWER, own_test(lambda s, i, n: i > 0 and n[1] < 1e-8 * n[0], 4)),
    Row("test of getSolutionUpdate", ANSWER, own_test(small_update, 4)),
    Row("test of getSolutionUpdate, hard", ANSWER, own_test(small_update, 4), load=HARD),
    Row("test that fails", OR_BETTER, own_test(lambda s, i, n: i, Reason.DIVERGED_DTOL), **ONCE),
    Row("test that counts", OR_BETTER, fixed_count, **ONCE),
    Row("test skip", ITERATES, lambda r: r.snes.setConvergenceTest("skip"), {"snes_max_it": 2}),
    Row("test default", ANSWER, lambda r: [r.snes.setConvergenceTest(t) for t in (boom, None)]),
    Row("setInitialGuess", ANSWER, initial_guess),
    Row("setUpdate", ITERATES, update),
    Row("setLineSearchPreCheck", ITERATES, precheck),
    Row("setObjective", ANSWER_OR_HANDED, objective, {"snes_rtol": 1e-7}, HARD, 1),
    Row("setFunction", ANSWER, shifted),
    Row("setFunction between solves", ANSWER, lambda run: lambda: shifted(run)),
    Row("the last evaluation", ANSWER, last_call),
    Row("setJacobian", ANSWER, jacobian(lambda A: None)),
    Row("setJacobian, inexact", ANSWER_OR_HANDED, jacobian(lambda A: A.scale(1.3))),
    Row("u only through a callback", ANSWER, refreshed, build=form_without_u),
    Row("the Jacobian raises", OR_BETTER, jacobian(boom), **ONCE),
    *(Row(f"the {name} raises", RAISES, setup, steps=1) for name, setup in RAISERS.items()),
    *(
        Row(f"the {name} raises in snes.solve", RAISES, directly(setup), steps=1, only="class")
        for name, setup in RAISERS.items()
    ),
]  # fmt: skip


@each_way(ROWS)
def test_snes_callback(row, way, model):
    check(row, way, model)
