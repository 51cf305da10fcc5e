"""Marches one case with one method, and times it."""

import gc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..cases import Case, Script, parts_of
from ..methods import LU, Settings, Stepper, Work, krylov
from ..methods.newton import NATIVE, newton
from ..methods.petsc import forget_options
from ..methods.script import polished, script
from .clock import Clock
from .progress import progress
from .stopwatch import Stopwatch

Method = Callable[[Case, Settings], Stepper]
PARTS = ("residual", "operator", "acceleration", "communication")


@dataclass
class Run:
    """A row for each step that was tried, and the state at the end.

    ``waited_seconds`` is the longest that any rank was kept from a processor.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    converged: bool = False
    note: str = ""
    final: np.ndarray | None = None
    waited_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        """Construction and steps, on the slowest rank."""
        return self.total("seconds")

    @property
    def times(self) -> tuple[float, ...]:
        """The ends of the steps that converged."""
        return tuple(row["time"] for row in self.rows if row["converged"])

    def total(self, column: str) -> float:
        """The sum over steps; NaN if there is none."""
        values = [row.get(column) for row in self.rows] or [None]
        return sum(math.nan if value is None else value for value in values)

    def summary(self, case: Case, exact: np.ndarray | None) -> dict[str, Any]:
        """One row. The error and what the case observes are NaN unless the run converged."""
        counts = ("seconds", "sub_iterations", "linear_iterations", "jacobians", "residuals")
        row = {"converged": self.converged, **{name: self.total(name) for name in counts}}
        known = self.converged and exact is not None and self.final is not None
        row["error"] = relative_error(case, self.final, exact) if known else math.nan
        for name in case.observe():
            values = [step[name] for step in self.rows] if self.converged else [math.nan]
            row |= {name: values[-1], f"max_{name}": max(values)}
        steps = sum(step["converged"] for step in self.rows)
        return row | {"steps": steps, "unknowns": case.unknowns, "dt": case.dt, "note": self.note}


def march(
    case: Case,
    method: Method,
    settings: Settings | None = None,
    *,
    label: str | None = None,
    on_step: Callable[[dict[str, Any]], bool | None] | None = None,
    keep_state: bool = False,
) -> Run:
    """Take the case's steps from its present state, which is put back unless ``keep_state``.

    Args:
        case: The problem.
        method: The way to step.
        settings: For the method.
        label: Shows a progress bar, on a terminal.
        on_step: Told each row before the old states move on; returns True to give up.
        keep_state: Leave the case at the end of the run.
    """
    run, start, comm, clock = Run(), case.state(), case.comm, Clock(case)
    stopwatch = Stopwatch(comm.size)
    total = None if case.control else case.steps
    bar = progress(label, total=total, leave=False)
    try:
        comm.barrier()
        stopwatch.start()
        step = method(case, settings or Settings())
        while clock.start_step():
            work = _try(step)
            seconds, cpu = stopwatch.stop()
            row = {"step": clock.steps + 1, "time": case.time, **work._asdict()}
            row |= {"seconds": comm.allreduce(seconds, MPI.MAX), "cpu_seconds": cpu}
            row |= {
                part: comm.allreduce(value) / comm.size
                for part, value in (row.pop("split") or {}).items()
            }
            run.rows.append(row | (case.observe() if work.converged else {}))
            run.note = work.note
            if (on_step and on_step(run.rows[-1])) or not clock.end_step(work):
                break
            bar.update()
            stopwatch.start()
        else:
            run.converged, run.final = True, case.values()
    except NotImplementedError as reason:
        run.note = f"not applicable: {reason}"
    finally:
        bar.close()
        if not keep_state:
            case.restore(start)
    run.waited_seconds = comm.allreduce(stopwatch.waited_seconds, MPI.MAX)
    step = None  # type: ignore[assignment]
    gc.collect()  # destructors are collective, and must not run inside the next timing
    PETSc.garbage_cleanup(comm)
    forget_options()
    return run


def warm_up(case: Case, method: Method, settings: Settings | None = None, steps: int = 1) -> None:
    """Compile what the method needs, outside any timing."""
    march(replace(case, steps=min(steps, case.steps)), method, settings)


def tight_newton(case: Case, label: str | None = None) -> Run:
    """Stock Newton, with the increment taken to rounding error."""
    if case.script and case.bounds:  # plain Newton steps would leave them
        tighter = Script(case.script.options | {"snes_rtol": 1e-12, "snes_atol": 1e-12})
        return march(replace(case, script=tighter), script, label=label)
    if case.script:
        return march(case, polished, label=label)
    is_3d = case.mesh.topology.dim == 3 and not case.is_saddle_point
    options = krylov(case.is_symmetric, "jacobi", 1e-6) if is_3d else LU
    tight = replace(case, stop_on="incremental", rtol=1e-9)  # Newton then gains six digits or more
    return march(tight, newton(options, NATIVE), label=label)


def relative_error(case: Case, values: Any, exact: Any) -> float:
    """The Euclidean distance over the norm, in the worst field."""
    errors = []
    for dofs in owned_dofs(case):
        gap, size = (case.comm.allreduce(float(v[dofs] @ v[dofs])) for v in (values - exact, exact))
        errors.append(math.sqrt(gap / (size or 1.0)))
    return float(np.max(errors))


def owned_dofs(case: Case) -> Iterator[np.ndarray]:
    """For each field, the places in `Case.values` that this rank owns."""
    offset = 0
    for w in case.functions:
        owned, parts = w.x.index_map.size_local * w.x.block_size, parts_of(w)
        for part in parts:
            dofs = np.unique(part.function_space.dofmap.list) if parts[1:] else np.arange(owned)
            yield offset + dofs[dofs < owned]
        offset += w.x.array.size


def _try(step: Stepper) -> Work:
    try:
        return step()
    except PETSc.Error as error:  # divergence is a result
        return Work(False, 0, 0, 0, f"PETSc error {error.ierr}")
