"""Tightly converged answers, kept in the user's cache folder."""

import hashlib
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from ..cases import Case
from .run import tight_newton


class ReferenceFailed(RuntimeError):
    """Stock Newton does not solve the case."""


class Reference(NamedTuple):
    """The final state under `tight_newton`, and a low estimate of plain Newton's iterations."""

    values: np.ndarray
    iterations: int


def reference(case: Case, builder: Any) -> Reference:
    """The stored one, or a new one if ``builder`` is None."""

    def compute() -> list[np.ndarray]:
        run = tight_newton(case, "reference")
        if run.final is None:
            raise ReferenceFailed(f"stock Newton failed in step {len(run.rows)}: {run.note}")
        # A tight run needs up to two more iterations a step, to see its increment vanish.
        return [run.final, np.array(sum(max(row["sub_iterations"] - 2, 1) for row in run.rows))]

    values, iterations = cached("reference", case, builder, compute)
    return Reference(values, int(iterations))


def cached(
    kind: str, case: Case, builder: Any, compute: Callable[[], list[np.ndarray]]
) -> list[np.ndarray]:
    """Arrays that follow from the case in its present state, and from its builder's source."""
    if builder is None:
        return compute()
    root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    path = Path(root, "dolfinx_aa_references", f"{kind}-{_key(case, builder)}.npz")
    if case.comm.allreduce(path.exists(), MPI.LAND):
        with np.load(path) as stored:
            return list(stored.values())
    arrays = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(partial := path.with_suffix(f".{os.getpid()}.npz"), *arrays)
    partial.replace(path)  # atomic, for concurrent jobs
    return arrays


def _key(case: Case, builder: Any) -> str:
    source = inspect.getsource(inspect.getmodule(builder) or builder)
    forms = case.F if isinstance(case.F, list) else [case.F]
    steps = case.dt, case.steps, case.control and case.control.times
    words = dolfinx.__version__, source, [form.signature() for form in forms], steps
    digest = hashlib.sha256(repr(words).encode())
    numbering = [w.function_space.dofmap.list for w in case.functions]
    for array in (case.mesh.geometry.x, *numbering, *case.state()):
        digest.update(array.tobytes())
    return digest.hexdigest()[:24]
