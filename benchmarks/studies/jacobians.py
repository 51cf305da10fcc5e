"""The fused Jacobian against `assemble_matrix`, on the forms of the everyday set."""

from statistics import geometric_mean

import numpy as np
import pandas as pd
from dolfinx.fem import petsc

from dolfinx_aa.collective import Collective
from dolfinx_aa.problem.assemblers import FormJacobian

from ..cases import Case, Setup
from ..methods.newton import stock_problem
from ..reports.report import Report
from ..running import registry
from .speed import best_time


def jacobians(size: str, report: Report) -> None:
    """Both fill the same PETSc matrix, with its Dirichlet rows."""
    rows = []
    for name in registry.collect("cases", "EVERYDAY"):
        stock, fused = _seconds(registry.find("cases", name)(Setup(size)))
        rows.append({"case": name, "stock_ms": 1e3 * stock, "fused_ms": 1e3 * fused})
    table = pd.DataFrame(rows).assign(ratio=lambda each: each.stock_ms / each.fused_ms)
    report.lead(f"Speed-up of assembly, in geometric mean: {geometric_mean(table.ratio):.1f}.")
    report.table("jacobians", table, "One Jacobian", markdown=True)


def _seconds(case: Case) -> tuple[float, float]:
    problem = stock_problem(case, {})
    matrix, form = problem.A, problem.J
    assembler = FormJacobian(Collective(case.comm), form if isinstance(form, list) else [[form]])

    def stock() -> None:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, form, bcs=case.bcs)
        matrix.assemble()

    def fused() -> None:
        matrix.stateIncrease()  # or the assembler would find it up to date, and do nothing
        if not assembler.assemble(matrix, case.bcs):
            stock()

    times = np.min([(best_time(stock, 2), best_time(fused, 3)) for _ in range(3)], axis=0)
    return times[0], times[1]


STUDIES = {"jacobians": jacobians}
