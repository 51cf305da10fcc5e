"""A sample of the agreement study, and proof that its judge sees each kind of fault."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from benchmarks.agreement import summary
from benchmarks.agreement.generator import KINDS, Controller, generate, kind_of
from benchmarks.agreement.judge import Verdict
from benchmarks.agreement.runner import compare, run
from benchmarks.agreement.solvers import WAYS, Settings, solver

pytestmark = pytest.mark.real
COMM = MPI.COMM_WORLD
SEEDS = range(2 * len(KINDS))  # each kind at both prices, by two ways in
if COMM.size > 1:  # one of the two, in turn
    SEEDS = [kind + kind % 2 * len(KINDS) for kind in range(len(KINDS))]
PLAIN = Settings("NewtonSolver", "increment", 1e-9, 1e-12, 50, "none", "lu", 0.0)


@pytest.fixture(scope="module")
def record_of():
    records = {}

    def once(seed):
        if seed not in records:
            records[seed] = run(seed, COMM)
        return records[seed]

    return once


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{kind_of(seed)}-{seed}")
def test_newtons_root_and_accuracy(record_of, seed):
    record = record_of(seed)
    assert not record.violations(), record.title
    assert any(step.verdict is Verdict.AGREES for step in record.steps)


@pytest.mark.parametrize("seed", [589, 604, 654, 668])
@pytest.mark.serial
def test_inexact_scripts_get_their_own_count(seed):
    record = run(seed, COMM)
    assert record.settings.inexact and not record.violations(), record.title
    assert summary.counts([record])["within one"] == 1


@pytest.mark.serial
def test_newtons_count(record_of):
    counts = summary.counts([record_of(seed) for seed in SEEDS])
    assert counts["same count"] >= 0.85 and counts["within one"] >= 0.98, counts
    assert counts["same reason"] >= 0.97 or "SNES" not in WAYS, counts


@pytest.mark.serial
def test_runs_that_adapt_take_newtons_steps(record_of):
    counts = summary.counts([record_of(seed) for seed in SEEDS])
    assert counts["adaptive runs"] >= 6 and counts["over 10% off"] == 0, counts


def judged(kind, fault, settings=PLAIN, controller=None):
    """The record of stock Newton, with ``fault(solve, guess)`` in place of each solve."""
    trial = generate(list(KINDS).index(kind), COMM)
    settings = replace(settings, atol=settings.atol * trial.problem.units[0])
    trial = replace(trial, settings=settings, controller=controller)
    with solver(trial.problem, settings, plugin=False) as solve:
        return compare(trial, lambda guess: fault(solve, guess))


def verdicts(record):
    return {step.verdict for step in record.steps}


def short_by(share):
    def fault(solve, guess):
        outcome = solve(guess)
        return replace(outcome, u=outcome.u + share * (guess - outcome.u))

    return fault


@pytest.mark.serial
def test_judge_passes_newton_itself():
    record = judged("recombination", lambda solve, guess: solve(guess))
    assert verdicts(record) == {Verdict.AGREES} and record.accuracy is Verdict.AGREES
    assert summary.counts([record])["same count"] == 1


@pytest.mark.parametrize("share", [1.0, 1e-6])
@pytest.mark.serial
def test_judge_sees_false_convergence(share):
    assert Verdict.FALSE_CONVERGENCE in verdicts(judged("recombination", short_by(share)))


@pytest.mark.serial
def test_judge_sees_the_negative_root():
    record = judged("recombination", lambda solve, guess: solve(-np.abs(guess)))
    assert record.steps[0].verdict is Verdict.OTHER_ROOT


@pytest.mark.serial
def test_judge_sees_failure():
    record = judged("linear", lambda solve, guess: replace(solve(guess), converged=False))
    assert verdicts(record) == {Verdict.FAILED}


@pytest.mark.serial
def test_judge_sees_errors_that_pass_each_step_and_then_grow():
    def fault(solve, guess):
        outcome = solve(guess)
        return replace(outcome, u=outcome.u + 1e-11 * COMM.allreduce(guess.max(), MPI.MAX))

    record = judged("front", fault)
    assert verdicts(record) == {Verdict.AGREES} and record.accuracy is Verdict.INACCURATE


@pytest.mark.serial
def test_judge_sees_a_count_that_misleads_the_controller():
    def fault(solve, guess):
        return replace(outcome := solve(guess), count=outcome.count + 2)

    record = judged("adaptive_front", fault, controller=Controller(5, 1.2, 0.8))
    counts = summary.counts([record])
    assert counts["within one"] == 0 and counts["over 10% off"] == 1


@pytest.mark.serial
def test_a_large_miss_of_the_dirichlet_data_does_not_hide_the_error_elsewhere():
    """In units of 4e15, that miss is nearly all of the first residual, and one step removes it."""
    record = run(562, COMM)
    assert record.accuracy is Verdict.AGREES and not record.violations()
