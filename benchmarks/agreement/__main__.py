"""``python -m benchmarks.agreement``: run some seeds, and show what differs from Newton."""

import argparse
import sys

from mpi4py import MPI

from . import summary
from .generator import KINDS, kind_of
from .runner import Record, run_all


def describe(record: Record, verbose: bool) -> list[str]:
    """A line if something is wrong; if verbose, a line anyway and three for each step."""
    found = record.violations()
    if abs(record.step_ratio - 1) > summary.STEP_RATIO:
        found.append(f"{record.step_ratio:.2f} times Newton's steps")
    lines = [f"{record.title}: {'; '.join(found) or 'agrees'}"] if found or verbose else []
    for index, step in enumerate(record.steps if verbose else []):
        lines.append(f"  step {index}, t {step.t:.4g}, dt {step.dt:.3g}: {step.verdict.value}")
        for name, outcome in (("Newton", step.stock), ("ours", step.ours)):
            count = f"{outcome.count}{'' if outcome.converged else ' (failed)'}"
            norms = " ".join(f"{norm:.1e}" for norm in outcome.residuals)
            lines.append(f"    {name:6} {count}: {norms}  {outcome.note}".rstrip())
    return lines


def tabulate(rows: list[summary.Row]) -> str:
    """Right-aligned columns."""
    cells = [list(rows[0])] + [
        [f"{v:.3g}".replace("nan", "-") if isinstance(v, float) else str(v) for v in row.values()]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)


def main() -> int:
    """Returns 1 if any problem has a violation."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agreement", description=__doc__)
    parser.add_argument(
        "--seeds",
        nargs=2,
        type=int,
        default=(0, 6 * len(KINDS)),
        metavar=("A", "B"),
        help="from A up to but without B; A A is that one seed",
    )
    parser.add_argument("--kind", choices=KINDS, help="only the seeds of this kind")
    parser.add_argument("--verbose", action="store_true", help="show every step")
    parser.add_argument("--control", action="store_true", help="judge Newton against itself")
    given, comm = parser.parse_args(), MPI.COMM_WORLD
    first, last = given.seeds
    seeds = [s for s in range(first, last + (first == last)) if given.kind in (None, kind_of(s))]
    if first < 0 or not seeds:
        parser.error("--seeds must be at least 0, and span a seed of the kind that is asked for.")

    def show(text: str) -> None:
        if text and comm.rank == 0:
            print(text, flush=True)

    records = []
    for record in run_all(seeds, comm, plugin=not given.control):
        records.append(record)
        show("\n".join(describe(record, given.verbose)))
    for row, caption in summary.TABLES.values():
        show(f"\n{caption}\n{tabulate(summary.by_kind(records, row))}")
    return int(any(record.violations() for record in records))


if __name__ == "__main__":
    sys.exit(main())
