"""How the work of a large solve grows with the ranks and the unknowns. Nothing is timed."""

import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import UsageError
from ..reports.report import Report
from ..running import processes, registry

# A resolution that just takes the paths of large problems, and one with ten times the unknowns.
RESOLUTIONS = {"sagging-block": (10, 23), "cavity-schur": (9, 20), "wing": (0.24, 0.56)}


def ranks(size: str, report: Report, cases: list[str] | None = None) -> None:
    """The first step of each case, on more ranks than there may be cores."""
    rows = []
    for name in registry.chosen(cases, RESOLUTIONS):
        coarse, fine = RESOLUTIONS[name]
        plan = [(2, coarse), (4, coarse), (16, coarse), (2, fine)]
        rows += [_counted(name, *each) for each in (plan if size == "full" else plan[:1])]
    report.table("counts", pd.DataFrame(rows), "The first step, for each rank", markdown=True)
    report.text("Reductions and messages inside hypre and MUMPS are not counted.")


def _counted(name: str, count: int, resolution: float) -> dict[str, Any]:
    # Waiting ranks must sleep, or they would take the cores from those that work.
    crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    crowded["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "row.json")
        command = processes.command(name, resolution, path, module="running.counts")
        launcher = processes.launcher_words("mpiexec", count)
        if problem := processes.launch(
            [*launcher, *command], env=processes.serial_environment() | crowded, timeout=3600
        ):
            raise UsageError(f"{name} failed on {count} ranks: {problem}.")
        return json.loads(path.read_text())


STUDIES = {"ranks": ranks}
