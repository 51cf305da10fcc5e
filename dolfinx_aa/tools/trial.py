"""Runs the plug-in and Newton from the same state, and leaves the script only what Newton did."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa.collective import Collective
from dolfinx_aa.jit.schedule import compiling_at_once
from dolfinx_aa.linear.factored import FactoredJacobian
from dolfinx_aa.result import Result
from dolfinx_aa.tools import database, origin
from dolfinx_aa.tools.accuracy import Gauge, is_finite
from dolfinx_aa.tools.clock import Stopwatch
from dolfinx_aa.tools.sites import Site, Solve
from dolfinx_aa.tools.snapshot import Snapshot
from dolfinx_aa.tools.tighter import NewtonSteps
from dolfinx_aa.tools.twin import LeftToPetsc, Twin
from dolfinx_aa.tools.unknowns import Unknowns

_MONITORS = (
    "Monitors were called by Newton alone, and their time is left out. After a switch they are "
    "called at every sub-iteration."
)
_OWN_FACTOR = (
    "This gain rests on dolfinx_aa's own sparse factor, which serves up to 4 ranks, or 2 in 3D. To "
    "see what more ranks would get, run the trial with the PETSc option own_factor set to false."
)
_UNREAD = (
    "PETSc does not give out the settings of the {} preconditioner, so dolfinx_aa had only those "
    "that are options. To try it as it is, run the script without --compare."
)


class Trial:
    """The comparison of one run.

    Args:
        project: The folder of the user's own files.

    Attributes:
        sites: In the order in which they first built a solver.
        overhead: The seconds, apart from compilation, that the trial has added on this rank.
        is_over: Once set, solvers that outlive the run are plain Newton.
    """

    def __init__(self, project: Path) -> None:
        self._project, self._is_busy = project, False
        self.sites: dict[tuple, Site] = {}
        self.overhead = 0.0
        self.is_over = False

    def site_of(self, solver: object, name: str) -> Site:
        """The record of the line that is building this solver."""
        with Stopwatch() as watch:
            frames = origin.callers(solver)
            frame = origin.users_frame(frames, self._project)
            key = frame.f_code.co_filename, frame.f_lineno, name
            if key not in self.sites:
                self.sites[key] = Site(origin.place_of(frame, frames[0], solver, name), name)
        if not self._is_busy:  # else it is in the time of a solve
            self.overhead += watch.seconds
        return self.sites[key]

    @property
    def is_comparing(self) -> bool:
        """Whether a solve would be compared now. One in a callback is part of the outer one."""
        return not (self._is_busy or self.is_over)

    def compare(
        self, site: Site, twin: Twin, newton: Any, unknowns: Unknowns, solve: Callable[[], Any]
    ) -> Any:
        """Run the twin, then ``solve``, which is Newton's. Return or raise what that does."""
        if not self.is_comparing:
            return solve()
        self._is_busy = True
        both, whole = _Pair(site, twin, newton, unknowns), Stopwatch()
        try:
            with whole:
                return both.run(solve)
        finally:
            self._is_busy = False
            self.overhead += whole.seconds - both.newton_watch.seconds


class _Pair:
    """One solve by each. The plug-in goes first, so that the script's last callback is Newton's."""

    def __init__(self, site: Site, twin: Twin, newton: Any, unknowns: Unknowns) -> None:
        self._site, self._twin, self._newton, self._unknowns = site, twin, newton, unknowns
        self._ranks = Collective(unknowns.comm)
        self._record = Solve()
        self.newton_watch = Stopwatch()

    def run(self, solve: Callable[[], Any]) -> Any:
        incoming = self._unknowns.values()
        with self._aside() as caught:
            result = self._run_plugin()
            ours = self._unknowns.values()
        self._record.rescued_by = self._rescuer(result)
        self._site.notes |= dict.fromkeys(
            str(each.message) for each in caught if str(each.message).startswith("dolfinx_aa")
        )
        monitoring, record = Stopwatch(), self._record
        self._ranks.any(False)  # all start together
        try:
            with _timed(self._twin.monitors(self._newton), monitoring), self.newton_watch:
                returned = solve()
        except Exception as error:
            # The other ranks may not have raised, so nothing here may wait for them.
            self._book(Collective(None), error, _describe(error), monitoring)
            raise
        values = self._unknowns.values()
        self._book(self._ranks, returned, self._not_finite(values), monitoring)
        if not (record.failure or record.newton_failure or record.left_to_petsc):
            gauge = self._gauge()
            record.differences = gauge.differences(incoming, values, ours)
            if not gauge.agree(record.differences):
                self._attribute(gauge, values, ours)
        return returned

    @contextmanager
    def _aside(self) -> Iterator[list[warnings.WarningMessage]]:
        """A block that the script does not notice. It yields the warnings that it holds back."""
        snapshot = Snapshot([self._unknowns, *self._twin.callbacks(self._newton)])
        try:
            with (
                database.scratch_database({}),
                redirect_stdout(io.StringIO()),
                warnings.catch_warnings(record=True) as caught,
            ):
                warnings.simplefilter("always")
                yield caught
        finally:
            snapshot.restore()

    def _run_plugin(self) -> Result | None:
        record, site, building, solving = self._record, self._site, Stopwatch(), Stopwatch()
        result = failure = None
        self._ranks.any(False)
        try:
            with compiling_at_once():
                result = self._twin.solve(self._newton, self._unknowns, building, solving)
        except LeftToPetsc as why:
            record.left_to_petsc = str(why)
        except (Exception, SystemExit) as error:  # a trial must never end the script
            result, failure = getattr(error, "result", None), _describe(error)
        if isinstance(result, Result):
            record.iterations, record.sub_iterations = (
                result.newton_iterations,
                result.sub_iterations,
            )
            record.jacobian_assemblies = result.jacobian_assemblies
            failure = failure if result.converged else result.reason.value
            if site.result is None or site.result.converged:
                site.result = result
            if FactoredJacobian.name in result.operators:
                site.notes[_OWN_FACTOR] = None
        record.failure = self._ranks.first(failure) or self._not_finite(self._unknowns.values())
        for watch in (building, solving):
            seconds, compiling = watch.slowest(self._ranks)
            record.seconds += seconds
            record.compile_seconds += compiling
        record.idle_seconds = solving.idle(self._ranks)
        site.notes |= dict.fromkeys(map(_UNREAD.format, self._twin.unread))
        return result if isinstance(result, Result) else None

    def _rescuer(self, result: Result | None) -> str | None:
        """After a failure, solve once more with ``rescue=True``, in nobody's time."""
        if result is None or result.converged:
            return result.rescued_by if result else None
        plugin = self._twin.plugin
        if plugin.rescue:
            return None
        plugin.rescue = True
        try:
            with self._aside(), compiling_at_once():
                again = self._twin.solve(self._newton, self._unknowns, Stopwatch(), Stopwatch())
        except (Exception, SystemExit):
            return None
        finally:
            plugin.rescue = False
        return again.rescued_by

    def _book(
        self, ranks: Collective, returned: Any, failure: str | None, monitoring: Stopwatch
    ) -> None:
        record, twin = self._record, self._twin
        record.newton_iterations, reason = twin.outcome(self._newton, returned)
        record.newton_failure = reason or failure
        watched = ranks.max(monitoring.seconds)
        record.newton_seconds = max(self.newton_watch.slowest(ranks)[0] - watched, 0.0)
        idle = self.newton_watch.idle(ranks) - monitoring.idle(ranks)
        record.newton_idle_seconds = max(idle, 0.0)
        if twin.newton_construction is not None:
            record.newton_seconds += twin.newton_construction.slowest(ranks)[0]
            twin.newton_construction = None
        if record.left_to_petsc:
            record.seconds = record.newton_seconds
        elif record.failure or record.newton_failure:
            record.seconds = max(record.seconds, record.newton_seconds)
        if watched:
            self._site.notes[_MONITORS] = None
        twin.accept(twin.equations(self._newton, self._unknowns).ksp)
        self._site.solves.append(record)

    def _gauge(self) -> Gauge:
        unknowns, site = self._unknowns, self._site
        if candidates := unknowns.candidates:
            # Only once, since the old step may come to equal the new one.
            if self._ranks.any(site.candidate is None):
                site.candidate = unknowns.best_candidate(self._ranks)
            index = int(
                self._ranks.max(site.candidate or 0)
            )  # the site may serve other communicators
            unknowns = unknowns._replace(functions=candidates[min(index, len(candidates) - 1)])
        return Gauge(self._ranks, unknowns, site.fields)

    def _not_finite(self, values: np.ndarray) -> str | None:
        return None if is_finite(self._ranks, values) else "the answer is NaN or infinite"

    def _attribute(self, gauge: Gauge, newton: np.ndarray, ours: np.ndarray) -> None:
        equations = self._twin.equations(self._newton, self._unknowns)
        steps = NewtonSteps(self._ranks, equations, self._twin.options(equations.ksp))
        with self._aside(), closing(steps):
            answer = Snapshot(self._unknowns)
            gauge.attribute(newton, ours, steps.take)
            answer.restore()
            steps.evaluate()  # for state that a snapshot cannot reach


@contextmanager
def _timed(monitors: list[list[Any]], watch: Stopwatch) -> Iterator[None]:
    def call(monitor: Callable, *arguments: Any, **keywords: Any) -> Any:
        with watch:
            return monitor(*arguments, **keywords)

    originals = [list(entries) for entries in monitors]
    for entries in monitors:
        entries[:] = [(partial(call, monitor), *rest) for monitor, *rest in entries]
    try:
        yield
    finally:
        for entries, original in zip(monitors, originals, strict=True):
            entries[: len(original)] = original


def _describe(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    told = lines[-2:] if isinstance(error, PETSc.Error) else lines[:1]  # PETSc's cause comes last
    return f"{type(error).__name__}: {' '.join(told)}"
