"""Nothing that only one rank does may decide whether a collective call happens.

A fault shows as a hang, so it takes two ranks to find one, and the timeout to end it.
"""

import warnings

import numpy as np
import pytest
from dolfinx import fem, log

from support.contract import COMM, CONTROL, HARD, MATRIX_FREE, Expect, Model, Row, table
from support.contract_newton import check_newton
from support.contract_snes import check, each_way

pytestmark = [pytest.mark.real, pytest.mark.timeout(90, method="thread")]
model = pytest.fixture(scope="module")(lambda: Model())
LAST = COMM.size - 1


def on_rank(rank, action, again=False):
    """Before the first solve; or after each as well."""

    def act(run):
        if COMM.rank == rank:
            action(run)
        return {}

    return lambda run: act(run) or (again and (lambda: act(run)))


def monitor(run):
    run.snes.setMonitor(lambda snes, iteration, norm: snes.getSolution().array_r.sum())


def verbose(run):
    run.cleanup.callback(log.set_log_level, log.get_log_level())
    log.set_log_level(log.LogLevel.INFO)


def strict(run):
    warnings.simplefilter("error", UserWarning)


def corner_only(model):
    """A rank that holds none of the dofs passes no condition at all."""
    dofs = fem.locate_dofs_geometrical(model.V, lambda x: np.isclose(x[0], 0) & np.isclose(x[1], 1))
    other = fem.locate_dofs_geometrical(model.V, lambda x: np.isclose(x[0] + x[1], 0))
    held = next(d for d in (dofs, other) if COMM.size == 1 or COMM.allreduce(len(d) == 0))
    condition = fem.dirichletbc(0.3, held, model.V)
    return {"bcs": [condition] if len(held) else []}


def reads_snes(run):
    snes = run.snes
    snes.getJacobian()[0].getSize(), snes.getFunction()[0].getSize(), snes.getKSP().getType()
    snes.getFunctionNorm(), snes.getLinearSolveIterations(), snes.getFunctionEvaluations()


def reads_result(run):
    str(getattr(getattr(run, "solver", None) or getattr(run, "problem", None), "result", None))


def each_rank(name, action, **more):
    return [
        Row(f"{name} on rank {rank}", Expect.ANSWER, on_rank(rank, action, **more), load=load)
        for rank, load in ((0, 30.0), (LAST, HARD))
    ]


COMMON = [
    *each_rank("a log level", verbose),
    *each_rank("warnings as errors", strict),
    *each_rank("reading the result", reads_result, again=True),
    Row("bcs that are empty on some ranks", Expect.ANSWER, build=corner_only),
]
SNES_ROWS = [
    *COMMON,
    *each_rank("a monitor", monitor),
    *each_rank("a history", lambda run: run.snes.setConvergenceHistory()),
    *each_rank("reading the SNES", reads_snes, again=True),
]
NEWTON_ROWS = [
    *COMMON,
    *each_rank("reading A", lambda run: run.solver.A.getSize(), again=True),
    *each_rank("reading b", lambda run: run.solver.b.getSize(), again=True),
    *each_rank("reading krylov_solver", lambda run: run.solver.krylov_solver.getType()),
    *each_rank("no report", lambda run: setattr(run.solver, "report", False)),
]


@each_way(SNES_ROWS, in_parallel_too=True)
def test_snes(row, way, model):
    check(row, way, model)


@table(NEWTON_ROWS)
def test_newton_solver(row, model):
    check_newton(row, model)


def survives_the_warning(run):
    """All ranks raise or none does, and the next solve works."""
    solve, action = run.solve, "error" if COMM.rank == 0 else "ignore"

    def attempt():
        with warnings.catch_warnings():
            warnings.simplefilter(action, UserWarning)
            try:
                solve()
            except Exception:
                return True
        return False

    def solve_strictly():
        raised = COMM.allgather(attempt())
        assert len(set(raised)) == 1 and not (CONTROL and raised[0]), raised
        if raised[0]:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                solve()

    run.solve = solve_strictly


@each_way([Row("a hand-over", Expect.ANSWER_OR_HANDED, survives_the_warning, MATRIX_FREE)], True)
def test_a_warning_that_is_an_error_on_rank_0(row, way, model):
    check(row, way, model)
