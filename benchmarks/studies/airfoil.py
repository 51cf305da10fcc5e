"""The paper's flow past a NACA 0030, and where its iteration converges."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import ufl
from dolfinx import fem

from ..cases import Case, Setup
from ..cases.flow import airfoil, cylinder_steady, cylinder_unsteady
from ..methods import LU, Settings
from ..methods.newton import newton
from ..methods.plugin import anderson, auto
from ..reports.report import Report, legend, new_figure
from ..running.run import march

_PUBLISHED_STEP, _DEPTHS, _LIMIT = 0.15, (0, 1, 3, 10, 50), 200
State = list[np.ndarray]


def study(size: str, report: Report) -> None:
    """Shedding by `auto`, its drag against Newton's, then the published iteration."""
    case = airfoil(Setup(size, _PUBLISHED_STEP, steps=160 if size == "full" else 12))
    window = 10 if size == "full" else 3
    starts = dict.fromkeys((case.steps // 10, case.steps // 2, case.steps - window))
    states = {0: case.state()}

    def keep(row: dict[str, Any]) -> None:
        if row["step"] in starts:
            states[row["step"]] = [case.u.x.array.copy(), *case.state()[:-1]]

    run = march(case, auto, label="auto", on_step=keep, keep_state=True)
    if not run.converged:
        raise RuntimeError(f"auto failed at step {len(run.rows)}: {run.note}")
    history, developed = pd.DataFrame(run.rows), case.state()
    _shedding(case, history, report)

    rows = []
    for start, state in states.items():
        case.restore(state)
        theirs = pd.DataFrame(march(replace(case, steps=window), newton(LU), label="Newton").rows)
        ours = history.iloc[start : start + window].reset_index()
        rows.append(
            {
                "from_step": start,
                "largest_relative_difference": (ours.drag / theirs.drag - 1).abs().max(),
                "newton_iterations": theirs.sub_iterations.mean(),
                "auto_jacobians": ours.jacobians.mean(),
            }
        )
    report.table(
        "drag",
        pd.DataFrame(rows),
        f"Drag by auto against Newton, over {window} steps from a common state",
    )
    _convergence_map(size, developed, report)


def _shedding(case: Case, history: pd.DataFrame, report: Report) -> None:
    late = history.iloc[2 * len(history) // 3 :]
    lift, time = (late.lift - late.lift.mean()).to_numpy(), late.time.to_numpy()
    rising = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))
    periods = np.diff(time[rising] - case.dt * lift[rising] / (lift[rising + 1] - lift[rising]))
    summary = {
        "unknowns": case.unknowns,
        "mean_drag": late.drag.mean(),
        "lift_amplitude": np.ptp(lift) / 2,
    }
    summary |= {
        "frequency": 1 / pd.Series(periods).mean(),
        "period_spread": pd.Series(periods).std() / pd.Series(periods).mean(),
    }
    summary |= {"sub_iterations_a_step": late.sub_iterations.mean(), "published": "periodic drag"}
    report.table("shedding", pd.DataFrame([summary]), "The last third of the run at dt = 0.15")

    figure, (forces, street) = new_figure(1, 2, width=9, height=3)
    forces.plot(history.time, history.drag, label="drag")
    forces.plot(history.time, history.lift, label="lift", linewidth=0.8)
    forces.set(
        xlabel="t",
        ylabel="force",
        ylim=np.array([-1.5, 1.5]) * late[["drag", "lift"]].abs().max().max(),
    )
    legend(forces)
    domain = case.u.function_space.mesh
    cellwise = fem.functionspace(domain, ("DG", 0))
    vorticity = fem.Function(cellwise)
    vorticity.interpolate(
        fem.Expression(ufl.curl(ufl.split(case.u)[0]), cellwise.element.interpolation_points)
    )
    colours = vorticity.x.array[cellwise.dofmap.list[:, 0]]
    picture = street.tripcolor(
        *domain.geometry.x.T[:2],
        domain.geometry.dofmaps[0],
        facecolors=colours,
        cmap="RdBu_r",
        vmin=-8,
        vmax=8,
    )
    street.set(aspect="equal", xlim=(-1, 8), ylim=(-1.5, 1.5))
    street.grid(False)
    figure.colorbar(picture, label="vorticity")
    report.figure("airfoil", figure)


def _restarted(size: str, state: State, dt: float, scale: float) -> Case:
    """The developed flow on another step size or geometry, with old states that suit it."""
    case = airfoil(Setup(size, dt, steps=4), scale)
    case.restore([state[0]] * len(state))
    march(case, auto, keep_state=True)
    return replace(case, steps=3)


def _convergence_map(size: str, state: State, report: Report) -> None:
    points = [
        (1, 0.15),
        (1, 0.05),
        (1, 0.02),
        (1, 0.01),
        (1, 0.005),
        (1, 0.002),
        (10, 0.15),
        (30, 0.15),
        (100, 0.15),
    ]
    rows = []
    for scale, dt in points if size == "full" else [(1, 0.15), (100, 0.15)]:
        case, row = _restarted(size, state, dt, scale), {"chord": scale, "dt": dt}
        for depth in _DEPTHS:
            run = march(
                case, anderson, Settings(depth, options={"max_sub_it": _LIMIT}), label=f"dt {dt}"
            )
            row[f"depth {depth}"] = (
                run.total("sub_iterations") / case.steps if run.converged else np.nan
            )
        rows.append(row)
    report.table(
        "map",
        pd.DataFrame(rows),
        f"Sub-iterations a step to 1e-6 in H1 × L2; a dash is none in {_LIMIT}",
    )
    report.text(
        "Published, at dt = 0.15: depth 0 diverges, others take a few, and depth 1 is best."
    )

    case = replace(_restarted(size, state, 0.002, 1), steps=30 if size == "full" else 3)
    figure, (axes,) = new_figure(width=6)
    for depth in _DEPTHS[1:4]:
        steps = pd.DataFrame(march(case, anderson, Settings(depth), label=f"depth {depth}").rows)
        steps = steps[steps.converged]
        axes.plot(steps.time, steps.sub_iterations, ".-", label=f"depth {depth}")
    axes.set(
        xlabel="t", ylabel="sub-iterations", title="dt = 0.002, developed flow", ylim=(0, None)
    )
    legend(axes)
    report.figure("airfoil-iterations", figure)
    case = replace(case, steps=2)
    solvers = [
        {"linear_solver": name, **march(case, anderson, Settings(3, name)).summary(case, None)}
        for name in ("lu", "schur")
    ]
    columns = [
        "linear_solver",
        "converged",
        "seconds",
        "sub_iterations",
        "linear_iterations",
        "drag",
    ]
    report.table("solvers", pd.DataFrame(solvers)[columns], "Two steps at dt = 0.002 and depth 3")


def cylinder(size: str, report: Report) -> None:
    """Validates the flow code on Schäfer and Turek's benchmarks."""
    rows = []
    for build, column, reference in (
        (cylinder_steady, "drag", 5.57953523),
        (cylinder_unsteady, "max_drag", 2.95092),
    ):
        case = build(Setup(size))
        ours = march(case, auto, label=build.__name__).summary(case, None)[column]
        rows.append(
            {
                "case": build.__name__.replace("_", "-"),
                "quantity": column.replace("max_", "largest "),
                "unknowns": case.unknowns,
                "reference": reference,
                "ours": ours,
                "per_cent_off": 100 * (ours / reference - 1),
            }
        )
    report.table("cylinder", pd.DataFrame(rows), "Drag coefficients by auto")


STUDIES = {"airfoil": study, "cylinder": cylinder}
