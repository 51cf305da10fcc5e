"""Error against wall time for all methods: when is an implicit step worth taking at all?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..cases import Case, Setup
from ..methods import Settings
from ..methods.plugin import auto
from ..reports.report import Report, log_scale, new_figure
from ..running import registry
from ..running.run import march, relative_error, warm_up

_PLANS: dict[
    str, tuple[dict[str, float], float, tuple[int, ...], tuple[int, ...]]
] = {  # resolution by size, end time, steps to try, more steps for the cheap schemes
    "diffusion-1e-2": ({"small": 6, "full": 20}, 0.02, (2, 8, 32), (128, 512)),
    "cylinder-unsteady": ({"small": 0.3, "full": 0.5}, 2.0, (25, 50, 100, 200), (400, 800)),
}


def study(size: str, report: Report) -> None:
    """The error is against a much finer time step on the same mesh."""
    methods, rows = registry.collect("methods", "METHODS"), []
    del methods["script"], methods["expert"]  # they need settings that these cases do not have
    for name, (resolutions, end, counts, extra) in _PLANS.items():
        shrink = 1 if size == "full" else 0.25

        def build(
            steps: int,
            name: str = name,
            end: float = end * shrink,
            resolution: float = resolutions[size],
        ) -> Case:
            return replace(
                registry.find("cases", name)(Setup(size, end / steps, resolution, steps)), rtol=1e-6
            )

        finest = round(4 * extra[-1] * shrink)
        exact = march(replace(build(finest), rtol=1e-9), auto, label="reference").final
        for steps in (*counts, *extra) if size == "full" else counts[:1]:
            case = build(steps)
            for method in methods if steps in counts else ("auto", "imex", "explicit"):
                warm_up(case, methods[method])
                run = march(
                    case, methods[method], Settings(time_limit=60), label=f"{method}, {steps} steps"
                )
                error = relative_error(case, run.final, exact) if run.converged else np.nan
                rows.append(
                    {
                        "case": name,
                        "method": method,
                        "steps": steps,
                        "seconds": run.seconds,
                        "error": error,
                    }
                )
    table = pd.DataFrame(rows)
    figure, panels = new_figure(2, height=4.2)
    for axes, (name, group) in zip(
        panels, table.dropna().groupby("case", sort=False), strict=False
    ):
        for colour, method in enumerate(methods):
            line = group[group.method == method]
            axes.plot(
                line.seconds, line.error, "o-", color=f"C{colour}", label=method, markersize=4
            )
        axes.set(xlabel="seconds", ylabel="relative error", title=name)
        log_scale(axes.xaxis)
        log_scale(axes.yaxis)
    figure.legend(handles=panels[0].lines, loc="outside right center", fontsize=8)
    report.figure("work-precision", figure)
    report.table("work-precision", table, "All runs; a dash is a failure")


STUDIES = {"work-precision": study}
