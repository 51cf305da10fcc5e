"""The everyday set, its two peers, and the studies that race them."""

import json
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
import pandas as pd
import pytest

from benchmarks.cases import Script, Setup
from benchmarks.errors import UsageError
from benchmarks.expert import peers, winners
from benchmarks.methods import Settings, Tuning, Work, tunings
from benchmarks.methods.expert import expert
from benchmarks.methods.script import script
from benchmarks.reports.report import Report
from benchmarks.running import registry
from benchmarks.running.clock import on_steps
from benchmarks.running.fresh import cold_and_warm
from benchmarks.running.references import reference
from benchmarks.running.run import march, relative_error, tight_newton
from benchmarks.studies import everyday
from support.commands import python

SETS = registry.collect("cases", "EVERYDAY")


def build(name, **changes):
    return registry.find("cases", name)(Setup("small", **changes))


def test_the_set_has_a_quarter_to_check_on():
    assert len(SETS) >= 20 and set(SETS.values()) == {"tuning", "check"}
    assert list(SETS.values()).count("check") == len(SETS) // 4


@pytest.mark.parametrize("name", SETS)
def test_each_script_converges_and_can_be_run_again(name):
    case = build(name)
    first, second = march(case, script), march(case, script)
    if "without hypre" in first.note:
        pytest.skip(first.note)
    assert first.converged and first.times == second.times
    assert first.total("sub_iterations") >= len(first.times)
    assert relative_error(case, second.final, first.final) < 1e-6
    assert relative_error(case, case.values(), first.final) > 1e-3


@pytest.mark.parametrize("name", ["two-materials", "tabulated-law"])
def test_two_ranks_give_the_same_answer(name):
    record = json.loads(python("-m", "benchmarks.measure", name, "script", ranks=2).stdout)
    serial = np.linalg.norm(march(build(name), script).final)
    assert record["solution_norm"] == pytest.approx(serial, rel=1e-7)


def test_the_beam_rolls_into_a_circle():
    case = build("rolled-beam", resolution=40, dt=0.01, steps=50)
    march(case, script, keep_state=True)
    shift, angle = (part.collapse().x.array for part in case.parts)
    assert (shift.min(), angle.max()) == pytest.approx((-10, 2 * np.pi), rel=1e-5)


def test_a_step_that_fails_is_halved_and_the_run_ends_on_time():
    case, sizes = build("trap-front"), []

    def failing_once(case, settings):
        solve = script(case, settings)

        def step():
            sizes.append(float(case.control.size.value))
            if len(sizes) != 3:
                return solve()
            case.u.x.array[:] = np.nan
            return Work(False, 1, 1, 1)

        return step

    run = march(case, failing_once)
    assert sizes[:4] == pytest.approx([0.01, 0.011, 0.0121, 0.00605])
    assert run.times[-1] == case.control.end
    replayed = march(on_steps(case, run.times), script)
    assert replayed.times == run.times
    assert relative_error(case, replayed.final, run.final) < 1e-12


def test_the_reference_takes_a_step_that_is_too_long_for_the_script():
    case = build("trap-front", resolution=400)
    case = on_steps(replace(case, control=replace(case.control, end=2.0)), (2.0,))
    hasty = replace(case, script=Script(case.script.options | {"snes_max_it": 6}))
    assert not march(hasty, script).converged
    assert relative_error(case, tight_newton(hasty).final, march(case, script).final) < 1e-7


def test_every_choice_of_the_expert_gives_newtons_answer():
    case = build("flame")
    exact, solvers = tight_newton(case).final, tunings.linear_solvers(case)
    choices = [Tuning(solver) for solver in solvers]
    choices += [Tuning("LU (MUMPS)", r, 3) for r in tunings.reuses(case, solvers["LU (MUMPS)"])]
    runs = {tuning: march(case, expert, Settings(tuning=tuning)) for tuning in choices}
    for tuning, run in runs.items():
        assert run.converged and relative_error(case, run.final, exact) < 1e-6, tuning
    plain, guessed = (runs[Tuning("LU (MUMPS)", "Newton", order)] for order in (1, 3))
    assert guessed.total("jacobians") < plain.total("jacobians")
    assert runs[Tuning("LU (MUMPS)", "Jacobian kept", 3)].total("jacobians") == 1


def test_a_linear_case_takes_the_expert_one_solve_a_step():
    case = build("consolidation")
    assert tunings.is_linear(case) and not tunings.is_linear(build("flame"))
    run = march(case, expert, Settings(tuning=Tuning("LU (MUMPS)", tunings.ONE_SOLVE_KEPT)))
    assert (run.total("jacobians"), run.total("linear_iterations")) == (1, case.steps)
    assert relative_error(case, run.final, march(case, script).final) < 1e-8


def test_the_expert_is_loosened_to_equal_error():
    case = build("flame")
    exact, tuning = tight_newton(case).final, Tuning("LU (MUMPS)", "Jacobian kept", decades=-2)
    run = march(case, expert, Settings(tuning=tuning))
    tight = peers.Entry(tuning, run, relative_error(case, run.final, exact))
    assert peers.loosened(case, tight, exact, 5 * tight.error) is tight
    assert 1e-7 <= peers.loosened(case, tight, exact, 1e-6).error <= 1e-5


def test_a_reference_is_stored_for_one_problem_only(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    case, builder = build("flame"), registry.find("cases", "flame")
    others = replace(case, steps=3), build("flame", dt=0.02), build("flame", resolution=90)
    for each in (case, build("flame"), *others):
        assert np.array_equal(reference(each, builder).values, tight_newton(each).final)
    assert len(list(tmp_path.glob("dolfinx_aa_references/*"))) == 4


def test_the_study_races_once_and_counts_a_failure_as_a_loss(tmp_path, monkeypatch):
    monkeypatch.setenv("BENCHMARK_WINNERS", str(tmp_path / "winners.json"))
    arguments = "study", "everyday", "--size", "small", "--cases", "flame", "--out", tmp_path
    printed = python("-m", "benchmarks", *arguments)
    assert "| flame | check | 162 |" in printed.stdout and "it/s" not in printed.stderr
    row = pd.read_csv(tmp_path / "everyday.csv").iloc[0]
    assert row.over_script == pytest.approx(row.script_s / row.warm_s)
    assert row.cold_over_expert == pytest.approx(row.expert_s / row.cold_s)
    assert max(row.difference, row.error, row.expert_error) < 1e-6
    assert "heat" in set(pd.read_csv(tmp_path / "peers.csv").stage)
    assert (tmp_path / "everyday.png").exists() and winners.remembered("flame", "small")

    monkeypatch.setattr(everyday, "cold_and_warm", lambda n, size, _: cold_and_warm(n, size, 0.01))
    everyday.everyday("small", Report(tmp_path, "again"), ["flame"])
    assert set(pd.read_csv(tmp_path / "peers.csv").stage) == {"timed"}
    assert "stopped after" in pd.read_csv(tmp_path / "everyday.csv").failure[0]
    means = pd.read_csv(tmp_path / "means.csv", index_col="set").loc["check"]
    assert means.failures == 1 and means.over_script == pytest.approx(peers.FAILURE)


def test_the_means_take_all_cases_and_the_check_set():
    ratios = [4.0, 0.5, peers.FAILURE]
    table = pd.DataFrame(dict.fromkeys(everyday.SPEED_UPS, ratios))
    table["set"], table["failure"] = ["check", "check", "tuning"], ["", "", "wrong answer"]
    means = everyday.means(table)
    assert list(means.over_expert) == pytest.approx([geometric_mean(ratios), 2**0.5])
    assert (list(means.slower_than_script), list(means.failures)) == ([2, 1], [1, 0])


def test_a_broken_file_of_winners_is_named(tmp_path, monkeypatch):
    (path := tmp_path / "winners.json").write_text('{"flame/full": [{"solvr": 1}]}')
    monkeypatch.setenv("BENCHMARK_WINNERS", str(path))
    with pytest.raises(UsageError, match="winners.json.*delete it"):
        winners.remembered("flame", "full")
