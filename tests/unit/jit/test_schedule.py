"""By default a solve does not wait for the compiler, and takes up kernels when they are ready."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from dolfinx_aa import tuning
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Deferred, backlog, schedule
from dolfinx_aa.jit.background import Workers
from support.commands import ROOT, python

pytestmark = [pytest.mark.serial, pytest.mark.real]
JOB = """
import json, os, sys, time
from mpi4py import MPI
from dolfinx_aa import tuning
from dolfinx_aa.jit import schedule
from support import drivers, problems

cores, background, foreground, seconds = map(float, sys.argv[1:])
tuning.DEFAULT = tuning.Tuning(compilation=tuning.Compilation(0, background, 0.1, foreground))
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
problem, twin = problems.diffusion(), problems.diffusion()
solver, newton = drivers.solver_for(problem), drivers.tight_newton(twin)
evaluators, end = [], time.monotonic() + seconds
while evaluators[-2:] != ["fused"] * 2:
    solver.solve(problem.u)
    newton()
    drivers.assert_same_answer(problem.u, twin.u)
    problem.advance(), twin.advance()
    evaluators.append(solver.result.evaluator)
    if MPI.COMM_WORLD.bcast(time.monotonic() > end):
        break
    time.sleep(0.2)
workers = schedule._Process.workers
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([evaluators, workers and workers._workers[0]._process.pid]))
"""
NEVER = 1e9
needs_two_cores = pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2, reason="one core"
)


@pytest.fixture(autouse=True)
def no_earlier_runs(monkeypatch, tmp_path):
    monkeypatch.setenv("DOLFINX_AA_CACHE_DIR", str(tmp_path))


def run(cache, cores=2, background=NEVER, foreground=NEVER, seconds=90, launcher=()):
    tests = ROOT / "tests"
    environment = {
        **os.environ,
        "DOLFINX_AA_CACHE_DIR": str(cache),
        "DOLFINX_AA_REPRODUCIBLE": "0",
        "PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent), *sys.path]),
    }
    numbers = map(str, (cores, background, foreground, seconds))
    process = subprocess.run(
        [*launcher, sys.executable, "-c", JOB, *numbers],
        env=environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout.splitlines()[-1])


@needs_two_cores
def test_a_short_run_compiles_nothing(tmp_path):
    evaluators, worker = run(tmp_path, seconds=0.5)
    assert set(evaluators) == {"stock"} and worker is None and not list(tmp_path.glob("*.so"))


@needs_two_cores
def test_kernels_from_the_background_are_taken_up_and_kept(tmp_path):
    evaluators, _ = run(tmp_path, background=0)
    assert evaluators[0] == "stock" and evaluators[-1] == "fused"
    assert run(tmp_path)[0][0] == "fused"


@needs_two_cores
def test_with_no_free_core_all_ranks_compile_between_two_solves(tmp_path):
    evaluators, worker = run(tmp_path, 1, 0, 0.02, launcher=("mpiexec", "-n", "2"))
    assert evaluators[0] == "stock" and evaluators[-1] == "fused" and worker is None


def test_with_no_free_core_libraries_are_earned_one_by_one(monkeypatch):
    """Or a script that is shorter than the wait for all of them would never get any."""
    for name, value in {"seconds": 0.0, "waited": 0.0, "workers": None, "released": set()}.items():
        monkeypatch.setattr(schedule._Process, name, value)
    times = tuning.Compilation(background_after=NEVER)
    waiting = schedule.Schedule(Collective(None), times, is_immediate=False)
    waiting.expect(0.0, 3, is_set_up=True)

    def admitted_after(patiences, build=0.0):
        waiting.book_wait(build)
        waiting.book(patiences * times.foreground_after + build, 3)
        waiting.is_due()
        names = ""
        for name in "abcde":
            with suppress(Deferred):
                waiting.admit(name, True, list)
                names += name
        return names

    assert admitted_after(0) == admitted_after(0.9) == ""
    assert admitted_after(0.2) == "a"
    assert admitted_after(0.3, build=0.5 * times.usual_build) == "a"
    assert admitted_after(0.2) == "ab"
    assert admitted_after(2, build=times.usual_build) == "abcd"


@pytest.mark.parametrize("seconds", [0.0, 100.0])
def test_the_cache_is_loaded_after_so_much_counted_work_whatever_the_clock_says(seconds):
    waiting = schedule.Schedule(Collective(None), tuning.Compilation(load_after=0.1), False)
    waiting.expect(0.01, 3, is_set_up=False)
    loads = []
    for _ in range(5):
        waiting.book(seconds, 3)
        loads.append(waiting.is_due())
    assert loads == [False, False, False, True, False]


def wait_until(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


def test_a_library_that_is_ready_is_taken_up_while_another_is_being_built(monkeypatch, tmp_path):
    """The first job blocks on a pipe, so the second can only be done by another process."""
    os.mkfifo(pipe := tmp_path / "pipe")
    workers = Workers(2)
    state = {"seconds": 1.0, "workers": workers, "submitted": set(), "released": set()}
    for name, value in state.items():
        monkeypatch.setattr(schedule._Process, name, value)
    monkeypatch.setattr(schedule, "_free_cores", lambda ranks: 2)
    waiting = schedule.Schedule(Collective(None), times := tuning.Compilation(), is_immediate=False)
    waiting.expect(0.0, 3, is_set_up=True)
    try:
        for name, job in {"slow": pipe.read_text, "quick": list}.items():
            with pytest.raises(Deferred):
                waiting.admit(name, True, job)
        wait_until(lambda: workers.is_idle() or workers.finished)
        assert workers.finished == 1 and not waiting.is_due()
        for _ in range(3):  # short solves add up
            waiting.book(0.4 * times.load_interval, 3)
        assert waiting.is_due() and not waiting.is_due()
        pipe.write_text("")
        wait_until(workers.is_idle)
        assert waiting.is_due() and schedule._Process.workers is None
    finally:
        workers.stop()


@needs_two_cores
def test_the_compiler_ends_with_the_script(tmp_path):
    _, worker = run(tmp_path, background=0, seconds=0)
    assert worker is not None
    with pytest.raises(ProcessLookupError):
        for _ in range(100):
            os.killpg(worker, 0)
            time.sleep(0.1)


def test_what_earlier_runs_went_without_is_built_at_once(monkeypatch):
    times = tuning.Compilation(background_after=NEVER, foreground_after=NEVER)

    def admitted_in_a_run(problem, names):
        monkeypatch.setattr(schedule._Process, "released", set())
        backlog.earlier_seconds.cache_clear()
        waiting, admitted = schedule.Schedule(Collective(None), times, False, problem), ""
        waiting.expect(0.0, 3, is_set_up=True)
        for name in names:
            with suppress(Deferred):
                waiting.admit(name, True, list)
                admitted += name
        waiting.book(0.6 * times.rerun_after, 3)
        backlog.save()
        return admitted

    assert [admitted_in_a_run("heat", "ab") for _ in range(3)] == ["", "", "ab"]
    assert admitted_in_a_run("heat", "c") == "c"
    assert admitted_in_a_run("flow", "ad") == "a"


def test_a_script_that_is_killed_leaves_no_folder(tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    script = """
import os, signal
from dolfinx_aa.jit.background import Worker
Worker().submit(signal.pause)
assert os.listdir(os.environ["TMPDIR"])
os.kill(os.getpid(), signal.SIGKILL)
"""
    python("-c", script, status=-signal.SIGKILL, TMPDIR=str(temporary))
    wait_until(lambda: not list(temporary.iterdir()))
