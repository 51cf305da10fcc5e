"""Staggered loops: the plain loop on DOLFINx's solvers, against `fixed_point` on the plug-in's."""

from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd

from ..cases import Setup
from ..cases.loops import LOOPS, Loop
from ..methods.staggered import Run, run_loop, warm_up
from ..reports.report import Report, new_figure
from ..running import registry
from ..running.progress import progress

_DRAWN = "fracture-at2"


def staggered(size: str, report: Report, cases: list[str] | None = None) -> None:
    """Each time includes the solvers' construction, and no compilation."""
    rows = []
    for name in progress("loops", registry.chosen(cases, LOOPS)):
        warm_up(LOOPS[name](Setup(size, steps=1)))
        plain = run_loop(LOOPS[name](Setup(size)), accelerates=False, is_stock=True)
        ours = run_loop(loop := LOOPS[name](Setup(size)), accelerates=True, is_stock=False)
        rows.append(
            {
                "case": name,
                "plain_sweeps": sum(plain.sweeps),
                "sweeps": sum(ours.sweeps),
                "stock_seconds": plain.seconds,
                "seconds": ours.seconds,
                "speedup": plain.seconds / ours.seconds,
                "difference": np.abs(ours.values - plain.values).max() / np.abs(plain.values).max(),
            }
        )
        if name == _DRAWN:
            report.figure("fracture", crack_and_sweeps(loop, plain, ours))
    table = pd.DataFrame(rows)
    report.lead(f"Speed-up of the loop, in geometric mean: {geometric_mean(table.speedup):.1f}.")
    report.table("staggered", table, "Staggered loops", markdown=True)


def crack_and_sweeps(loop: Loop, plain: Run, ours: Run) -> Any:
    """The damage at the end, and the sweeps of each load step."""
    figure, (crack, counts) = new_figure(columns=2)
    V = loop.stages[-1].u.function_space
    x, y, _ = V.tabulate_dof_coordinates().T
    field = crack.tripcolor(x, y, V.dofmap.list, ours.values, shading="gouraud", cmap="magma_r")
    figure.colorbar(field, ax=crack, label="damage")
    crack.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), title="The crack after the last step")
    crack.grid(False)
    steps = np.arange(1, loop.steps + 1)
    for shift, name, run in ((-0.2, "plain loop", plain), (0.2, "fixed_point", ours)):
        counts.bar(steps + shift, run.sweeps, 0.4, label=f"{name}: {sum(run.sweeps)}")
    counts.set(xlabel="load step", ylabel="sweeps", xticks=steps, title="Sweeps in each step")
    counts.legend()
    return figure


STUDIES = {"staggered": staggered}
