"""Does the plug-in give Newton's root, accuracy and count, on problems drawn at random?"""

from mpi4py import MPI

import pandas as pd

from ..agreement import summary
from ..agreement.generator import KINDS
from ..agreement.runner import run_all
from ..reports.report import Report
from ..running.progress import progress

_ROUNDS = {"small": 1, "full": 36}  # of all kinds; six give each way in at both prices


def study(size: str, report: Report) -> None:
    """`benchmarks.agreement.judge` defines the columns."""
    seeds = range(_ROUNDS[size] * len(KINDS))
    records = list(run_all(progress("problems", seeds), MPI.COMM_WORLD))
    report.text(
        "In every step, DOLFINx's Newton also solves from the state that the plug-in's run has "
        "reached. Newton is chaotic where a rounding error in that state changes its outcome. "
        "To see one problem: python -m benchmarks.agreement --seeds SEED SEED --verbose."
    )
    for name, (row, caption) in summary.TABLES.items():
        report.table(name, pd.DataFrame(summary.by_kind(records, row)), caption)
    wrong = [(r.title, "; ".join(r.violations())) for r in records if r.violations()]
    report.table("violations", pd.DataFrame(wrong, columns=["problem", "what"]), "Violations")


STUDIES = {"agreement": study}
