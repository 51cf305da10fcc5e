"""``rescue=True`` on problems that Newton fails, with and without its line search."""

import pandas as pd

from ..cases import Setup
from ..cases.hard import HARD
from ..methods.rescue import newton_converges, rescued, residual_norm
from ..reports.report import Report
from ..running import registry
from ..running.progress import progress


def rescue(size: str, report: Report, cases: list[str] | None = None) -> None:
    """The Jacobians include those of Newton's failure. DOLFINx measures the residual."""
    rows = []
    for name in progress("problems", registry.chosen(cases, HARD)):
        for line_search in ("none", "bt"):
            if newton_converges(HARD[name](Setup(size)), line_search):
                continue
            case = HARD[name](Setup(size))
            result = rescued(case, line_search)
            rows.append(
                {
                    "case": name,
                    "line_search": line_search,
                    "converged": result.converged,
                    "method": result.rescued_by or "–",
                    "jacobians": result.jacobian_assemblies,
                    "residual_left": residual_norm(case) / result.residual_norms[0],
                }
            )
    table = pd.DataFrame(rows)
    report.lead(
        f"Of {len(table)} solves that Newton fails, rescue=True converges in "
        f"{table.converged.sum()}, with a median of {table.jacobians.median():.0f} Jacobians."
    )
    report.table("rescue", table, "Where Newton fails", markdown=True)


STUDIES = {"rescue": rescue}
