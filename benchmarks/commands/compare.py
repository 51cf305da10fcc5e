"""``compare``: runs methods side by side on one case."""

import argparse
import functools
import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  # the binary wheel needs it before DOLFINx

import pandas as pd
from dolfinx import fem, io

from ..cases import Case, Setup
from ..cases.geometries import MeshFile
from ..errors import UsageError
from ..expert import winners
from ..methods import Settings
from ..reports import provenance, speed_up
from ..reports.headings import heading
from ..reports.report import Report, legend, log_scale, new_figure, write_csv
from ..running import registry
from ..running.clock import on_steps
from ..running.references import ReferenceFailed, reference
from ..running.run import PARTS, march, warm_up

_PEERS = ["script", "expert"]
_STEP_COLUMNS = ["method", "step", "time", "converged", "seconds", "sub_iterations"]
_STEP_COLUMNS += ["linear_iterations", "jacobians", *PARTS, "drag", "lift", "note"]
_STEP_COLUMNS += ["residuals", "iterations"]


def compare(given: argparse.Namespace) -> None:
    """Run the methods that the command line names."""
    setup = Setup(given.size, given.dt, given.resolution, given.steps, mesh=_own_mesh(given))
    settings = Settings(given.depth, given.linear_solver)
    out = given.out or Path("out", Path(given.case).name.replace(".py", ""))
    _run(given.case, given.methods, setup, settings, out, given.label, given.fields)


def _own_mesh(given: argparse.Namespace) -> MeshFile | None:
    if not given.mesh:
        if given.facets or given.boundaries:
            raise UsageError("--facets and --boundaries describe a --mesh. Give that too.")
        return None
    if given.resolution:
        raise UsageError("--resolution cannot change a --mesh. Give one of them.")
    return MeshFile(given.mesh, given.facets, given.boundaries)


def _run(
    name: str,
    methods: list[str],
    setup: Setup,
    settings: Settings,
    out: Path,
    title: str | None,
    write_fields: bool,
) -> None:
    """Write steps.csv as each step ends, summary.csv as each method ends, and report.html."""
    factories = {method: registry.find("methods", method) for method in methods or ()}
    case, source = registry.build(name, setup), registry.case_file(name)
    settings = replace(settings, tuning=settings.tuning or winners.likely(name, setup.size))
    if not factories:
        known = registry.collect("methods", "METHODS")
        peers = _PEERS if settings.tuning else ["script"]
        usual = [*peers, "auto"] if case.script else [m for m in known if m not in _PEERS]
        factories = {method: known[method] for method in usual}
    # The cache cannot know all that the user's file or mesh depends on.
    exact = _references(case, None if source or setup.mesh else registry.find("cases", name))
    writes = case.comm.rank == 0
    steps = f"until {case.control.end:g}" if case.control else f"{case.steps} steps of {case.dt:g}"
    origin = provenance.describe(provenance.collect(source)) if writes else None
    report = Report(out, title or f"{name}: {case.unknowns} unknowns, {steps}", writes, origin)
    fields = [f"{m}.{kind}" for m in factories for kind in ("xdmf", "h5") if write_fields]
    for file in ("summary.csv", "steps.csv", "comparison.png", *fields):
        report.file(file)
    columns = list(dict.fromkeys([*_STEP_COLUMNS, *case.observe()]))
    if writes:
        write_csv(pd.DataFrame(columns=columns), out / "steps.csv")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's time limit
    summary = []
    try:
        for method, factory in factories.items():
            warm_up(case, factory, settings, steps=2)
            with ExitStack() as files:
                save = _field_writer(case, out / f"{method}.xdmf", files) if write_fields else None

                def on_step(row: dict[str, Any], method: str = method, save: Any = save) -> None:
                    if writes:
                        frame = pd.DataFrame([{"method": method, **row}], columns=columns)
                        write_csv(frame, out / "steps.csv", append=True)
                    if save:
                        save(row["time"])

                run = march(case, factory, settings, label=method, on_step=on_step)
            answer = exact(run.times) if run.converged else None
            summary.append({"method": method, **run.summary(case, answer)})
            if writes:
                write_csv(pd.DataFrame(summary), out / "summary.csv")
    finally:
        if writes and summary:
            _conclude(report, pd.DataFrame(summary))


def _conclude(report: Report, summary: pd.DataFrame) -> None:
    summary["speed_up"] = speed_up.over_newton(summary)
    write_csv(summary, report.file("summary.csv"))
    finding = speed_up.sentence(summary)
    report.lead(finding[0].upper() + finding[1:])
    shown = summary[list(dict.fromkeys(["method", "speed_up", *summary]))]
    report.table(None, shown.drop(columns=["unknowns", "dt"]), "Summary")
    report.text(
        "auto is dolfinx_aa. Speed-ups are over the quickest run with Newton. The error is the "
        "distance from a tightly converged Newton run with the same time step."
    )
    _plot(report, summary, pd.read_csv(report.file("steps.csv")))


def _references(case: Case, builder: Any) -> Callable[[tuple[float, ...]], Any]:
    """Gives the answer of tight Newton on some run's steps, or None if that fails."""

    @functools.cache
    def exact(times: tuple[float, ...]) -> Any:
        with suppress(ReferenceFailed):
            return reference(on_steps(case, times), builder).values
        return None

    return exact


def _field_writer(case: Case, path: Path, files: ExitStack) -> Any:
    """XDMF holds values at the mesh's nodes, so each part on that mesh is interpolated there."""
    V = case.functions[0].function_space
    parts = [part for part in case.parts if part.function_space.mesh is V.mesh]
    degree = V.mesh.ufl_domain().ufl_coordinate_element().degree
    nodal = [
        fem.Function(
            fem.functionspace(V.mesh, ("P", degree, part.ufl_shape)),
            name=f"{case.functions[0].name}_{i}",
        )
        for i, part in enumerate(parts)
    ]
    file = files.enter_context(io.XDMFFile(case.comm, path, "w"))
    file.write_mesh(V.mesh)

    def save(time: float) -> None:
        for target, part in zip(nodal, parts, strict=True):
            target.interpolate(part)
            file.write_function(target, time)

    return save


def _plot(report: Report, summary: pd.DataFrame, steps: pd.DataFrame) -> None:
    observed = [name for name in steps if f"max_{name}" in summary]
    series = ["sub_iterations", *observed[:1]]
    figure, (bars, *curves) = new_figure(1 + len(series))
    labels = summary.method.where(summary.converged, summary.method + " (failed)")
    bars.barh(
        labels, summary.seconds.fillna(0), color=["C0" if ok else "0.8" for ok in summary.converged]
    )
    bars.set_xlabel("seconds")
    bars.invert_yaxis()
    for axes, column in zip(curves, series, strict=True):
        for method, rows in steps[steps.converged.astype(bool)].groupby("method", sort=False):
            axes.plot(rows.step, rows[column], ".-", label=method)
        axes.set(xlabel="step", ylabel=heading(column))
    if curves[0].lines:
        log_scale(curves[0].yaxis)
        legend(curves[0])
    report.figure("comparison", figure)
