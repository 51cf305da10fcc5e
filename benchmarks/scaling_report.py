"""scaling.csv, its plots, and a model of what more ranks would give."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.report import Report, log_scale, new_figure

_PARTS = ["residual", "operator", "acceleration", "communication"]
_COLUMNS = ["method", "ranks", "seconds", "efficiency", "converged", "oversubscribed", "unknowns"]
_COLUMNS += ["sub_iterations", "linear_iterations", *_PARTS, "solution_norm", "note"]
_LATENCY, _BANDWIDTH, _NEIGHBOURS, _PYTHON = 2e-6, 1e9, 26, 3e-4  # seconds, bytes a second


def write_report(runs: list[dict[str, Any]], out: Path, label: str | None) -> None:
    """Efficiency is against the smallest rank count at which each method converged."""
    weak = bool(runs[0].get("weak"))
    table = pd.DataFrame(runs).reindex(columns=_COLUMNS).sort_values(["method", "ranks"])
    good = table[table.converged]
    cost = good.seconds * good.ranks / good.unknowns  # core-seconds an unknown, weak or strong
    table["efficiency"] = cost.groupby(good.method).transform("first") / cost
    report = Report(out, label or f"{'Weak' if weak else 'Strong'} scaling: {runs[0]['case']}")
    report.table("scaling", table, "Measured")
    report.text("Oversubscribed runs (crosses) had more ranks than cores: their times mean little.")
    report.text("Newton's messages are inside its residual and operator times.")
    if good.empty:
        return
    figure, (times, efficiency, split) = new_figure(3)
    for method, rows in table[table.converged].groupby("method"):
        crowded = rows[rows.oversubscribed.astype(bool)]
        for axes, column in ((times, "seconds"), (efficiency, "efficiency")):
            axes.plot(rows.ranks, rows[column], "o-", label=method)
            axes.plot(crowded.ranks, crowded[column], "kx", markersize=12)
            axes.set(xlabel="ranks", ylabel=column, xticks=sorted(set(good.ranks)))
    log_scale(times.yaxis)
    efficiency.set_ylim(bottom=0)
    times.legend()
    names, left = good.method + " × " + good.ranks.astype(str), np.zeros(len(good))
    for part in _PARTS:
        split.barh(names, good[part].fillna(0), left=left, label=part)
        left += good[part].fillna(0).to_numpy()
    split.set_xlabel("seconds")
    split.legend(fontsize=8)
    report.figure("scaling", figure)

    usable = [
        r for r in runs if r["converged"] and r["note"] == "diagonal" and not r["oversubscribed"]
    ]
    if usable:
        report.table(
            "projection",
            projection(max(usable, key=lambda r: r["ranks"])),
            "A model, not a measurement",
        )
        report.text(projection.__doc__ or "")


def projection(run: dict[str, Any]) -> pd.DataFrame:
    """One explicit sub-iteration: the measured work for each unknown, 0.3 ms of Python, two ghost
    exchanges and two reductions. A message is assumed to take 2 µs plus 1 ns a byte, to up to 26
    neighbours, and a reduction 2 µs for each level of a tree; neither is below its measured cost.
    Load imbalance is left out. The strong problem is 200 times the measured one.
    """
    local = run["unknowns"] / run["ranks"]
    work = sum(run[part] for part in _PARTS[:3]) / max(run["sub_iterations"], 1) / local

    def efficiency(ranks: int, share: float) -> float:
        halo = 2 * run["dimension"] * share ** (1 - 1 / run["dimension"]) * 8 / _BANDWIDTH
        exchange = max(run["exchange_seconds"], min(ranks - 1, _NEIGHBOURS) * _LATENCY + halo)
        reduction = max(run["reduction_seconds"], 2 * np.log2(ranks) * _LATENCY)
        return work * share / (work * share + _PYTHON + 2 * exchange + 2 * reduction)

    total = 200 * run["unknowns"]
    return pd.DataFrame(
        {
            "ranks": p,
            "weak_efficiency": efficiency(p, local),
            "strong_unknowns_a_rank": round(total / p),
            "strong_efficiency": efficiency(p, total / p),
        }
        for p in (64, 512, 4096, 16384)
    )
