import functools
import gc
import os
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.errors import HypothesisException
from hypothesis.internal.conjecture import providers

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Or such small problems would never reach a compiled kernel.
os.environ.setdefault("DOLFINX_AA_REPRODUCIBLE", "1")
# Threaded SCOTCH splits the same mesh differently each time, and tests compare by index.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
# Tests start more ranks than there are cores, so MPICH must not spin while it waits.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
# Meshes are so small that FFCx's kernels take longer to optimise than to run. And by default it
# waits only 10 s for another test process that is compiling the same form.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))

# Every rank must draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# It would also draw the literals of whichever modules happen to have been imported.
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = providers.Constants


def world():
    from mpi4py import MPI  # not at the top: xdist's workers must not inherit a running MPI

    return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=1, help="run only every nth case of each test")
    parser.addoption("--every", type=int, default=1, help="run only every nth of all that is left")
    parser.addoption("--first", type=int, default=0, help="the one that --every starts from")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.addinivalue_line("markers", "serial: starts its own processes, or needs only one rank")
    config.addinivalue_line("markers", "real: makes sense only with real scalars")
    if not getattr(config.option, "numprocesses", None) and world().size > 1:
        config.option.timeout_method = "thread"  # a signal cannot end a wait inside MPI
        config.pluginmanager.register(AbortOnFailure(config))


class AbortOnFailure:
    """Ends all ranks at the first failure on one, since the others may be waiting for it."""

    def __init__(self, config):
        self._config = config

    def _abort(self, test, reason):
        self._config.pluginmanager.getplugin("capturemanager").suspend_global_capture()
        print(f"\n{reason}\nFAILED on rank {world().rank}: {test}", file=sys.stderr, flush=True)
        time.sleep(0.5)  # for the launcher to pass the text on
        world().Abort(1)

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self._abort(report.nodeid, f"{report.longreprtext}\n{report.capstderr}")

    pytest_collectreport = pytest_runtest_logreport

    def pytest_runtest_call(self, item):
        """Hypothesis would run more examples on the failed rank alone, before it reports."""
        if handle := getattr(getattr(item, "obj", None), "hypothesis", None):
            test = getattr(handle.inner_test, "unguarded", handle.inner_test)

            @functools.wraps(test)
            def guarded(*arguments, **example):
                try:
                    return test(*arguments, **example)
                except (HypothesisException, pytest.skip.Exception):
                    raise
                except (Exception, pytest.fail.Exception):
                    self._abort(item.nodeid, f"{traceback.format_exc()}with {example}")

            guarded.unguarded = test
            handle.inner_test = guarded


def pytest_collection_modifyitems(config, items):
    unwanted = {"serial"} if world().size > 1 else set()

    import numpy as np
    from petsc4py import PETSc

    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        unwanted.add("real")
    dropped = [item for item in items if unwanted & {mark.name for mark in item.iter_markers()}]
    seen = Counter()
    for item in [item for item in items if item not in dropped]:
        test = item.nodeid.partition("[")[0]
        if seen[test] % config.option.cases:
            dropped.append(item)
        seen[test] += 1
    left = [item for item in items if item not in dropped]
    dropped += set(left) - set(left[config.option.first :: config.option.every])
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]


def pytest_collection_finish():
    gc.freeze()  # makes the collection after each test quick


@pytest.fixture
def large():
    """Small problems take the cheap paths that large ones do."""
    from benchmarks.agreement.prices import priced_as_large_3d

    with priced_as_large_3d():
        yield


@pytest.fixture
def dear_jacobians(monkeypatch):
    """Our Krylov solvers keep a Jacobian for sub-iterations, however poor the first guess."""
    from dolfinx_aa.policy import rules

    monkeypatch.setattr(rules, "sub_iterations_outweigh_jacobians", lambda *_: False)


@pytest.fixture
def retune(monkeypatch):
    """Call it with the thresholds that solvers built afterwards are to have changed."""
    from dolfinx_aa import tuning
    from support.scalar import tuned

    return lambda **groups: monkeypatch.setattr(tuning, "DEFAULT", tuned(**groups))


@pytest.fixture(autouse=True)
def forget_petsc_options():
    """`NonlinearProblem` leaves its options in the database, for the next with its prefix."""
    from petsc4py import PETSc

    database = PETSc.Options()
    before = set(database.getAll())
    yield
    for name in set(database.getAll()) - before:
        del database[name]


@pytest.fixture(autouse=True)
def collect_garbage_together():
    """Destructors are collective, so they must run at the same moment on all ranks."""
    gc.disable()
    yield
    gc.collect()
