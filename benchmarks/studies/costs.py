"""Where the speed comes from, and how time and memory grow."""

from dataclasses import replace
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from dolfinx import fem

from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.collective import Collective

from ..cases import Setup
from ..methods import Settings, krylov
from ..methods.newton import newton
from ..methods.plugin import auto, plugin
from ..reports.report import Report
from ..running import processes, registry
from ..running.run import PARTS, Method, march, warm_up
from .speed import HARD_SET, best_time, developed, stock_residual_seconds

_FORMS = ["p-laplacian-1e-4", "diffusion-1e-4", "allen-cahn", "diffusion-p2", "neo-hookean"]
_LAGGED = {"snes_lag_jacobian": 10, "snes_lag_jacobian_persists": True}


def costs(size: str, report: Report) -> None:
    """The fused residual, the overhead of a sub-iteration, memory, and ten times the unknowns."""
    rows = []
    for name in _FORMS:
        case = registry.find("cases", name)(Setup(size))
        assembler, out = (
            VectorAssembler(Collective(case.comm), fem.form(case.F)),
            np.zeros_like(case.u.x.array),
        )
        turns = [
            (stock_residual_seconds(case), best_time(lambda a=assembler, o=out: a.add_to(o), 10))
            for _ in range(3)
        ]
        stock, fused = np.min(turns, axis=0)
        rows.append(
            {
                "form": name,
                "stock_ms": 1e3 * stock,
                "fused_ms": 1e3 * fused,
                "ratio": stock / fused,
                "overhead": _overhead(name, size, case.dt),
            }
        )
    table = pd.DataFrame(rows)
    means = f"Geometric mean of the ratios: {geometric_mean(table.ratio):.1f}"
    report.table(
        "residual",
        table,
        f"Residuals, and the share of Anderson and Python in a sub-iteration at depth 10. {means}",
    )

    steps = {"auto": 20, "newton-krylov": 1}  # Newton's peak comes in its first step
    memory = {
        m: processes.measured("neo-hookean", m, "--size", size, "--steps", n)
        for m, n in steps.items()
    }
    rows = [
        {"method": m, "operator": r["note"], "added_megabytes": r["added_bytes"] / 1e6}
        for m, r in memory.items()
    ]
    report.table("memory", pd.DataFrame(rows), "Peak memory added by solving, vector P2")

    mild = "--dt", 1e-5, "--steps", 12, "--repeats", 2
    grown = [
        processes.measured("diffusion-1e-4", "auto", "--size", size, "--growth", g, *mild)
        for g in (1, 10.3)
    ]
    rows = [
        {
            "unknowns": r["unknowns"],
            "ms_a_sub_iteration": 1e3 * r["seconds"] / r["sub_iterations"],
            "sub_iterations": r["sub_iterations"],
            "added_megabytes": r["added_bytes"] / 1e6,
        }
        for r in grown
    ]
    report.table("growth", pd.DataFrame(rows), "Ten times the unknowns, explicit operator")


def _overhead(name: str, size: str, dt: float) -> float:
    """The median over pairs of a short and a long solve; between their ends the window is full.

    The step grows until the long solve needs all its sub-iterations. Their cost does not change.
    """
    for stiffening in (1, 4, 16, 64, 256):
        case = replace(registry.find("cases", name)(Setup(size, stiffening * dt)), rtol=0.0)
        start, differences = case.state(), []
        steps = [plugin(case, {}, implicit="lumped", depth=10, max_sub_it=n) for n in (15, 45)]
        for _ in range(26):
            works = []
            for step in steps:
                works.append(step())
                case.restore(start)
            if works[1].sub_iterations < 45:
                break
            short, long = (np.array(list((work.split or {}).values())) for work in works)
            differences.append(long - short)
        else:
            parts = np.median(differences[1:], axis=0)
            return float(parts[PARTS.index("acceleration")] / parts.sum())
    return np.nan


def levers(size: str, report: Report) -> None:
    """Time with one lever changed, over the default's."""
    changes: dict[str, dict[str, Any]] = {
        "stock residual and Jacobian": {"fused": False},
        "no predictor": {"predictor": 0},
        "cubic predictor": {"predictor": 3},
        "no acceleration": {"depth": 0},
        "alternation 2": {"alternation": 2},
        "lumped mass only": {"implicit": "lumped"},
    }
    table: dict[str, dict[str, float]] = {}
    for name in ("diffusion-1e-4", "p-laplacian-1e-4", "diffusion-p2"):
        case = registry.find("cases", name)(Setup(size))
        variants: dict[str, tuple[Method, dict[str, Any]]] = {
            label: (auto, o) for label, o in changes.items()
        }
        variants["lagged Newton"] = newton(krylov(case.is_symmetric, "jacobi", 1e-3) | _LAGGED), {}
        warm_up(case, auto, steps=case.steps)
        default = min(march(case, auto).seconds for _ in range(2))
        runs = {
            label: march(case, method, Settings(options=o), label=label)
            for label, (method, o) in variants.items()
        }
        table[name] = {
            label: run.seconds / default if run.converged else np.nan for label, run in runs.items()
        }
    report.table(
        "levers", pd.DataFrame(table).reset_index(names="change"), "Time over the default's"
    )
    rows = [_with_stock_factor(label, size) for label in ("cahn-hilliard", "airfoil, dt 0.005")]
    report.table(
        "factor", pd.DataFrame(rows), "A frozen Jacobian with PETSc's LU, over the default"
    )


def _with_stock_factor(label: str, size: str) -> dict[str, Any]:
    name, changes = HARD_SET[label]
    case = registry.find("cases", name)(Setup(size, **changes))
    if name == "airfoil":
        case = developed(case, size)
    warm_up(case, auto, steps=case.steps)
    default, stock = (
        march(case, auto, Settings(options=o)) for o in ({}, {"implicit": "jacobian"})
    )
    ratio = stock.seconds / default.seconds if default.converged and stock.converged else np.nan
    return {"case": label, "default_operator": default.note, "ratio": ratio}


STUDIES = {"costs": costs, "levers": levers}
