"""petsc4py's SNES methods, one by one, beside Newton: settings, and what a solve leaves behind."""

import re
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc

from support.contract import COMM, GMRES, HARD, MATRIX_FREE, Expect, Model, Row, near, set_options
from support.contract_snes import PETSC, PREFIX, Reason, check, each_way, fill_pattern

pytestmark = pytest.mark.real
ANSWER, ANSWER_OR_HANDED, ITERATES, HANDED, OR_BETTER, RAISES = Expect
model = pytest.fixture(scope="module")(lambda: Model())


def state_after(run):
    snes, model = run.snes, run.model
    return lambda: {
        "the norm is that of F(u)": near([snes.getFunctionNorm(), snes.norm], model.residual()),
        "the function vector is F(u)": near(snes.getFunction()[0].norm(), model.residual()),
        "the solution is u": snes.getSolution().equal(model.u.x.petsc_vec),
        "the solution is x": snes.vec_sol == run.x,
        "an update": snes.getSolutionUpdate().norm() > 0 and snes.vec_upd.norm() > 0,
        "no right-hand side": not snes.getRhs() and not snes.vec_rhs,
        "flags": snes.is_converged and not snes.is_diverged and not snes.is_iterating,
        "properties": (snes.its, snes.reason) == run.verdict()[::-1],
    }


def counters(run):
    snes = run.snes
    return lambda: {
        "evaluations": snes.getFunctionEvaluations() > 0,
        "linear iterations": snes.getLinearSolveIterations() > 0,
        "the KSP's reason": snes.getKSP().getConvergedReason() > 0,
        "failed steps": [snes.getStepFailures(), snes.getNonlinearStepFailures()],
        "failed linear solves": [snes.getKSPFailures(), snes.getLinearSolveFailures()],
    }


def counters_kept(run):
    snes, totals = run.snes, [(0, 0)]
    snes.setResetCounters(False)

    def observe():
        totals.append((snes.getFunctionEvaluations(), snes.getLinearSolveIterations()))
        return {"they add up": all(np.greater(totals[-1], totals[-2]))}

    return observe


def settings_survive(run):
    snes, ksp = run.snes, run.snes.ksp
    snes.setApplicationContext("mine")
    snes.setAppCtx("mine")
    return lambda: {
        "tolerances": [*snes.getTolerances(), snes.getDivergenceTolerance(), snes.max_funcs],
        "limits": [snes.getMaxFunctionEvaluations(), snes.getMaxStepFailures()],
        "more limits": [snes.getMaxNonlinearStepFailures(), snes.getMaxKSPFailures()],
        "last limit": snes.getMaxLinearSolveFailures(),
        "the KSP": [ksp.getType(), ksp.getPC().getType(), *ksp.getTolerances()],
        "the same KSP": snes.getKSP() == ksp,
        "prefixes": [snes.getOptionsPrefix(), ksp.getOptionsPrefix()],
        "references to the KSP": ksp.getRefCount(),
        "line search": [snes.getLineSearch().getType(), *snes.linesearch.getTolerances()],
        "context": [snes.getApplicationContext(), snes.getAppCtx(), snes.appctx],
        "norm schedule": snes.getNormSchedule(),
        "no errors": not snes.getErrorIfNotConverged(),
        "nothing turned on": not any(
            (snes.getUseEW(), snes.getUseFD(), snes.getUseMF(), snes.hasNPC(), snes.use_ew)
            + (snes.use_fd, snes.use_mf, snes.getUpdate(), snes.getObjective(), snes.getNGS())
            + (snes.getInitialGuess(), snes.getConvergenceTest(), snes.getMonitor())
        ),
        "a DM": snes.getDM() == snes.dm,
    }


def stops_on(name, tolerance):
    def setup(run):
        run.snes.rtol = run.snes.atol = run.snes.stol = 0.0
        run.snes.setTolerances(**{name: tolerance})
        return lambda: {"reason": run.snes.getConvergedReason()}

    return setup


def tolerance_changes(run):
    def loosen():
        run.snes.atol = 1e3
        return {"count": run.snes.getIterationNumber() if run.step else 0}

    return loosen


def runs_out(run):
    run.snes.max_it = 2
    run.snes.setErrorIfNotConverged(True)
    return lambda: {"the count is max_it": run.snes.its == 2}


def between_solves(action):
    def setup(run):
        return lambda: action(run) or {}

    return setup


def by_hand(run):
    """The calls that a script makes to inspect a solve, or to drive its own."""
    snes, b = run.snes, run.x.duplicate()
    run.cleanup.callback(b.destroy)
    snes.computeFunction(run.x, b)
    snes.computeJacobian(run.x, *snes.getJacobian()[:2])
    seen = {"F": near(b.norm(), run.model.residual()), "J": snes.getJacobian()[0].norm()}
    seen["test"] = [snes.callConvergenceTest(i, 1.0, 1.0, f) for i, f in enumerate((1, 0.5, 1e-9))]
    snes.setIterationNumber(7)
    snes.setFunctionNorm(3.0)
    snes.setConvergedReason(Reason.ITERATING)
    snes.converged(1, 1.0, 1.0, 0.0)
    return seen | {"set": [snes.its, snes.norm, snes.reason]}


def reset(run):
    snes = run.snes
    (b, residual), (A, P, jacobian) = snes.getFunction(), snes.getJacobian()
    snes.reset()
    snes.setFunction(residual[0], b, *residual[1:])
    snes.setJacobian(jacobian[0], A, P, *jacobian[1:])


def solves_with(call):
    def setup(run):
        def solve():
            run.model.u.x.petsc_vec.copy(run.x)
            call(run)
            run.model.take(run.x)

        run.solve = solve

    return setup


def right_hand_side(run):
    b = run.x.duplicate()
    run.cleanup.callback(b.destroy)
    b.set(0.1 * (run.step + 1))
    run.snes.solve(b, run.x)


def another_ksp(run):
    ksp = PETSc.KSP().create(COMM)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12)
    run.snes.setKSP(ksp)
    run.cleanup.callback(ksp.destroy)
    return lambda: {"it ran": ksp.getConvergedReason() > 0, "it is kept": run.snes.ksp == ksp}


def late_options(run):
    set_options(run, PREFIX + "late_", {"snes_linesearch_damping": 0.7, "snes_rtol": 0.05})
    run.snes.setOptionsPrefix(PREFIX + "late_")
    run.snes.setFromOptions()


def another_line_search(run):
    donor = PETSc.SNES().create(COMM)
    run.cleanup.callback(donor.destroy)
    search = run.snes.getLineSearch()
    donor.setLineSearch(search)
    search.setType("basic")
    run.snes.setLineSearch(search)
    run.snes.setDivergenceTolerance(1e12)


def bounded(run):
    low, high = run.x.duplicate(), run.x.duplicate()
    low.set(-1.0)
    high.set(0.8)
    run.snes.setVariableBounds(low, high)
    for vector in (low, high):
        run.cleanup.callback(vector.destroy)
    return lambda: {"bound": run.snes.getVariableBounds()[1].max()[1], "met": run.x.max()[1]}


def preconditioned(run):
    inner = run.snes.getNPC()
    inner.setType("nrichardson")
    inner.setTolerances(max_it=1)
    run.snes.setNPC(inner)
    run.snes.setNPCSide(PETSc.PC.Side.RIGHT)
    return lambda: {"side": run.snes.getNPCSide(), "kept": run.snes.npc == inner}


def forcing(run):
    run.snes.setUseEW(True)
    run.snes.setParamsEW(version=1, rtol_0=0.1)
    return lambda: {"parameters": list(run.snes.getParamsEW().values())}


def inexact(run):
    for name in ("setMaxKSPFailures", "setMaxLinearSolveFailures"):
        getattr(run.snes, name)(1000)


def for_other_types(run):
    run.snes.setNGS(lambda snes, x, b: x.set(0.0))
    run.snes.setTRTolerances(1e-3, 1e-2, 1e-3)
    run.snes.setUseKSP(run.snes.getUseKSP() and run.snes.use_ksp)
    run.snes.setDM(run.snes.getDM())


def call(name, *arguments, **keywords):
    return lambda run: getattr(run.snes, name)(*arguments, **keywords)


SMALL = {"options": {"snes_atol": 1e-2}, "load": 1e-3}  # the first residual already passes
VI = {"snes_type": "vinewtonrsls"}
FULL_STEPS = {"snes_linesearch_type": "basic"}
FAILING = {"steps": 1, "load": HARD}
DIVERGING = FAILING | {"options": FULL_STEPS}
ROWS = [
    Row("state after a solve", ANSWER, state_after),
    Row("state after a hard solve", ANSWER, state_after, load=HARD),
    Row("counters", ANSWER, counters),
    Row("counters under GMRES", ANSWER, counters, GMRES),
    Row("counters after a hand-over", HANDED, counters, MATRIX_FREE),
    Row("setResetCounters", ANSWER, counters_kept),
    Row("settings survive", ANSWER, settings_survive, GMRES),
    Row("settings survive a hard solve", ANSWER, settings_survive, GMRES, HARD),
    Row("atol", ANSWER, stops_on("atol", 1e-9)),
    Row("rtol", ANSWER, stops_on("rtol", 1e-9)),
    Row("stol", ANSWER, stops_on("stol", 1e-8)),
    Row("loose rtol", ITERATES, call("setTolerances", rtol=0.1)),
    Row("loose stol", ITERATES, call("setTolerances", stol=0.3)),
    *(Row(f"max_it {n}", ITERATES, call("setTolerances", max_it=n)) for n in (0, 1)),
    Row("max_it 2", OR_BETTER, call("setTolerances", max_it=2), steps=1),
    Row("tolerance changes between solves", ANSWER, tolerance_changes),
    Row("nothing to do", ITERATES, **SMALL),
    Row("setForceIteration", ANSWER, call("setForceIteration", True), **SMALL),
    Row("setNormSchedule", ITERATES, call("setNormSchedule", 0), {"snes_max_it": 8} | FULL_STEPS),
    Row("too few evaluations", ITERATES, call("setMaxFunctionEvaluations", 2)),
    Row("evaluations enough for Newton", ANSWER_OR_HANDED, call("setMaxFunctionEvaluations", 12)),
    Row("divergence", OR_BETTER, call("setDivergenceTolerance", 2), **DIVERGING),
    Row("NaN", OR_BETTER, load=np.nan, steps=1),
    Row("NaN with errors on", RAISES, call("setErrorIfNotConverged", True), load=np.nan, steps=1),
    Row("max_it with errors on", OR_BETTER, runs_out, **FAILING),
    Row("failed linear solve", OR_BETTER, options=GMRES | {"ksp_max_it": 2}, **FAILING),
    Row("setMaxKSPFailures", ANSWER_OR_HANDED, inexact, GMRES | {"ksp_max_it": 8}),
    Row("setMaxStepFailures", ANSWER, call("setMaxStepFailures", 3), load=HARD),
    Row("setMaxNonlinearStepFailures", ANSWER, call("setMaxNonlinearStepFailures", 3)),
    Row("calls by hand", ANSWER, between_solves(by_hand)),
    Row("setUp", ANSWER, lambda run: run.snes.setSolution(run.x) or run.snes.setUp()),
    Row("setUpMatrices", ANSWER, call("setUpMatrices")),
    Row("setFromOptions again", ANSWER, between_solves(call("setFromOptions")), load=HARD),
    Row("setOptionsPrefix", ITERATES, late_options),
    Row("reset", ANSWER, between_solves(reset)),
    Row("solve", ANSWER, solves_with(lambda run: run.snes.solve(None, run.x))),
    Row("setSolution", ANSWER, solves_with(lambda r: r.snes.setSolution(r.x) or r.snes.solve())),
    Row("right-hand side", ANSWER, solves_with(right_hand_side)),
    Row("setKSP", ANSWER, another_ksp),
    Row("line search setType", ANSWER, lambda r: r.snes.getLineSearch().setType("cp"), load=200),
    Row("line search setOrder", ANSWER, lambda r: r.snes.getLineSearch().setOrder(2), load=HARD),
    Row("setLineSearch", ANSWER, another_line_search, load=HARD),
    Row("setUseEW", ITERATES, forcing, GMRES),
    # DOLFINx's own callbacks cannot do this, under Newton either.
    Row("setUseMF", HANDED, call("setUseMF", True), GMRES, only="own"),
    Row("setUseFD", HANDED, lambda run: fill_pattern(run) or run.snes.setUseFD(True)),
    Row("setNPC", HANDED, preconditioned),
    Row("setVariableBounds", HANDED, bounded, VI),
    Row("setType newtonls", ANSWER, call("setType", "newtonls"), only="class"),
    Row("setType newtontr", HANDED, call("setType", "newtontr"), only="class"),
    Row("setType ksponly", HANDED, call("setType", "ksponly"), only="class"),
    Row("settings that Newton ignores too", ANSWER, for_other_types),
]  # fmt: skip

# These configure a SNES of another type, which PETSc then runs; or they make ours.
OTHER_TYPES = "FAS|NASM|Composite|Patch|NewtonAL|[gs]etTR|computeNGS|VIInactive|Python"


@each_way(ROWS)
def test_snes_method(row, way, model):
    check(row, way, model)


@pytest.mark.skipif(PETSC > (3, 25), reason="a newer petsc4py may have more methods")
def test_no_method_is_left_out():
    tables = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    names = set(dir(PETSc.SNES)) - set(dir(PETSc.Object))
    used = set(re.findall(r"(?:\.|call\(\"|in \(\"|\", \")(\w+)", tables))
    assert not {n for n in names - used if n[0].islower() and not re.search(OTHER_TYPES, n)}
