"""Runs methods side by side on one case."""

import signal
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from dolfinx import fem, io

from benchmarks import registry, winners
from benchmarks.cases import Case, Setup
from benchmarks.clock import on_steps
from benchmarks.methods import Settings
from benchmarks.references import ReferenceFailed, reference
from benchmarks.report import Report, log_scale, new_figure, write_csv
from benchmarks.run import PARTS, Run, march, warm_up

_PEERS = ["script", "expert"]
_STEP_COLUMNS = ["method", "step", "time", "converged", "seconds", "sub_iterations"]
_STEP_COLUMNS += ["linear_iterations", "jacobians", *PARTS, "drag", "lift", "note"]
_STEP_COLUMNS += ["residuals", "iterations"]


def compare(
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
    case = registry.find("cases", name)(setup)
    if not factories:
        known = registry.collect("methods", "METHODS")
        usual = [*_PEERS, "auto"] if case.script else [m for m in known if m not in _PEERS]
        factories = {method: known[method] for method in usual}
    settings = replace(settings, tuning=settings.tuning or winners.likely(name, setup.size))
    writes = case.comm.rank == 0
    steps = f"until {case.control.end:g}" if case.control else f"{case.steps} steps of {case.dt:g}"
    report = Report(out, title or f"{name}: {case.unknowns} unknowns, {steps}", writes)
    if writes:
        (out / "summary.csv").unlink(missing_ok=True)
        write_csv(pd.DataFrame(columns=_STEP_COLUMNS), out / "steps.csv")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's time limit
    summary = []
    try:
        for method, factory in factories.items():
            warm_up(case, factory, settings, steps=2)
            with ExitStack() as files:
                save = _field_writer(case, out / f"{method}.xdmf", files) if write_fields else None

                def on_step(row: dict[str, Any], method: str = method, save: Any = save) -> None:
                    if writes:
                        frame = pd.DataFrame([{"method": method, **row}], columns=_STEP_COLUMNS)
                        frame.to_csv(out / "steps.csv", mode="a", header=False, index=False)
                    if save:
                        save(row["time"])

                run = march(case, factory, settings, label=method, on_step=on_step)
            summary.append({"method": method, **run.summary(case, _exact(name, case, run))})
            if writes:
                write_csv(pd.DataFrame(summary), out / "summary.csv")
    finally:
        if writes and summary:
            report.table("summary", pd.DataFrame(summary), "Summary")
            report.text(
                "error is the distance from a tightly converged Newton run with the same time step."
            )
            _plot(report, pd.DataFrame(summary), pd.read_csv(out / "steps.csv"))


def _exact(name: str, case: Case, run: Run) -> Any:
    """Tight Newton on the run's steps, or None if either of them fails."""
    if run.converged:
        with suppress(ReferenceFailed):
            return reference(on_steps(case, run.times), registry.find("cases", name)).values
    return None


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
    series = ["sub_iterations", *(["drag"] if "drag" in summary else [])]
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
        axes.set(xlabel="step", ylabel=column.replace("_", "-"))
    if curves[0].lines:
        log_scale(curves[0].yaxis)
        curves[0].legend(fontsize=8)
    report.figure("comparison", figure)
