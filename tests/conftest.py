import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Threaded SCOTCH splits the same mesh differently each time, and tests compare by index.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

# Every rank must draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "serial: starts its own processes, or needs only one rank")
    config.addinivalue_line("markers", "real: makes sense only with real scalars")


def pytest_collection_modifyitems(config, items):
    import numpy as np
    from petsc4py import PETSc

    unwanted = {"serial"} if MPI.COMM_WORLD.size > 1 else set()
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        unwanted.add("real")
    dropped = [item for item in items if unwanted & {mark.name for mark in item.iter_markers()}]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]


def pytest_collection_finish():
    gc.freeze()  # makes the collection after each test quick


@pytest.fixture(autouse=True)
def collect_garbage_together():
    """Destructors are collective, so they must run at the same moment on all ranks."""
    gc.disable()
    yield
    gc.collect()
