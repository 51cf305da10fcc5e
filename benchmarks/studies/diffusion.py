"""The paper's heat and p-Laplacian tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import ufl
from dolfinx import fem

from ..cases import Case, Setup
from ..cases.diffusion import HEAT, p_laplacian, sines
from ..methods import Settings
from ..methods.linear import explicit
from ..methods.newton import newton_krylov
from ..methods.plugin import anderson
from ..reports.headings import heading
from ..reports.report import Report, legend, log_scale, new_figure
from ..running.run import Method, march

_STEPS = (1e-4, 1e-3, 1e-2, 1e-1)
_PUBLISHED_HEAT = {
    0: (180.7, np.nan, np.nan, np.nan),
    10: (7.7, 28.0, np.nan, np.nan),
    100: (7.7, 23.0, 73.0, 356.0),
}
_PUBLISHED_RATES = {"implicit": (1.23, 0.92, 1.11), "explicit": (1.23, 0.92, 1.09)}
_PUBLISHED_P = {
    5: (1.67,) * 4,
    10: (2.33, 2.33, 2.33, 1.67),
    20: (3.67, 3.33, 3.33, 3.0),
    40: (5.33, 5.33, 5.0, 5.0),
}


def mean_counts(case: Case, depth: int, **options: Any) -> tuple[float, float]:
    """Sub-iterations a step and CG iterations a mass solve, to a residual reduction of 1e-6."""
    run = march(
        replace(case, rtol=1e-6), anderson, Settings(depth, options=options), label=f"depth {depth}"
    )
    iterations = run.total("sub_iterations")
    return (
        (iterations / case.steps, run.total("linear_iterations") / iterations)
        if run.converged
        else (np.nan, np.nan)
    )


def heat(size: str, report: Report) -> None:
    """Depth against step size, then the rates of convergence."""
    rows = []
    for column, dt in enumerate(_STEPS):
        on_gmsh = HEAT(Setup(size, dt, steps=3))
        on_box = replace(HEAT, cells="tetrahedron")(Setup(size, dt, steps=3))
        for depth, published in _PUBLISHED_HEAT.items():
            (box, cg), (gmsh, _) = (
                mean_counts(c, depth, implicit="mass") for c in (on_box, on_gmsh)
            )
            lumped = mean_counts(on_box, depth, implicit="lumped")[0]
            published_cg = "6.2" if depth == 0 else "14-15"
            rows.append(
                {
                    "depth": depth,
                    "dt": dt,
                    "published": published[column],
                    "ours": box,
                    "ours_gmsh": gmsh,
                    "ours_lumped": lumped,
                    "published_cg": published_cg,
                    "ours_cg": cg,
                }
            )
    table = pd.DataFrame(rows).sort_values(["depth", "dt"])
    report.table(
        "iterations",
        table,
        "Mean sub-iterations over three steps; a dash is no convergence in 1000",
    )
    report.text(
        "Our choices: a uniform random initial field, and the split of cubes into tetrahedra."
    )
    _rates((4, 8, 16, 32) if size == "full" else (4, 8), report)


def _rates(sides: tuple[int, ...], report: Report) -> None:
    methods: dict[str, tuple[Method, int]] = {
        "implicit": (newton_krylov, 0),
        "explicit": (explicit, 0),
    }
    methods |= {f"depth {depth}": (anderson, depth) for depth in (2, 5, 10)}
    errors: dict[str, list[float]] = {name: [] for name in methods}
    for n in sides:
        case = replace(HEAT, initial=sines)(Setup("full", 1e-4, n, 10))
        domain = case.u.function_space.mesh
        x, time = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
        exact = ufl.exp(-0.3 * np.pi**2 * time) * np.prod([ufl.sin(np.pi * x[i]) for i in range(3)])
        gap = case.u - exact
        form = fem.form((gap**2 + ufl.inner(ufl.grad(gap), ufl.grad(gap))) * ufl.dx(degree=3))
        for name, (method, depth) in methods.items():
            seen: list[float] = []

            def record(
                row: dict[str, Any], seen: list[float] = seen, form: Any = form, time: Any = time
            ) -> None:
                time.value = row["time"]
                seen.append(fem.assemble_scalar(form) ** 0.5)

            run = march(case, method, Settings(depth), on_step=record)
            errors[name].append(max(seen) if run.converged else np.nan)
    table = pd.DataFrame({"cells_a_side": sides[1:]})
    for name, values in errors.items():
        if name in _PUBLISHED_RATES:
            table[f"published {name}"] = _PUBLISHED_RATES[name][: len(sides) - 1]
        table[name] = -np.diff(np.log2(values))
    report.table("rates", table, "Rates in the largest H1 error over ten steps of 1e-4")
    report.text("Our choice: the exact solution exp(-0.3π²t) sin πx sin πy sin πz.")


def p_laplacian_study(size: str, report: Report) -> None:
    """p against mesh size, for an initial field with |∇u| ≤ 1 and for a steeper one."""
    rows = []
    for n in (5, 10, 20, 40) if size == "full" else (5, 10):
        for p, published in zip((2, 3, 4, 5), _PUBLISHED_P[n], strict=True):
            case = p_laplacian(p, 1e-5, cells="gmsh")(Setup(size, resolution=n, steps=3))
            steep = mean_counts(case, 10)[0]
            case.restore([values / np.pi for values in case.state()])
            rows.append(
                {
                    "unknowns": case.unknowns,
                    "p": p,
                    "published": published,
                    "ours": mean_counts(case, 10)[0],
                    "ours_steep": steep,
                }
            )
    table = pd.DataFrame(rows)
    report.table("iterations", table, "Mean sub-iterations over three steps, at depth 10")
    report.text(
        "Our choices: dt = 1e-5, and sin πx sin πy sin πz, divided by π except in the last column."
    )
    figure, panels = new_figure(3, width=3.6, height=3.2)
    for axes, column in zip(panels, ("published", "ours", "ours_steep"), strict=True):
        for p, group in table.groupby("p"):
            axes.plot(group.unknowns, group[column], "o-", label=f"p = {p}")
        axes.set(xlabel="unknowns", ylabel="sub-iterations", title=heading(column), ylim=(0, None))
        log_scale(axes.xaxis)
    legend(panels[1])
    report.figure("p-laplacian", figure)


STUDIES = {"heat": heat, "p-laplacian": p_laplacian_study}
