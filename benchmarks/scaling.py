"""Launches strong and weak scaling studies, one MPI job for each method and rank count."""

import argparse
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks import records
from benchmarks.registry import UsageError
from benchmarks.scaling_report import write_report

_METHODS = ["auto", "newton-krylov"]


def scaling(given: argparse.Namespace) -> int:
    """Run, write job scripts or merge; return 1 if a run failed."""
    out = (given.out or Path("out", f"scaling-{given.case}")).resolve()
    labels = {"weak": given.weak, "setup": _setup(given)}
    if given.merge is not None:
        found = [
            path for folder in (out, *given.merge) for path in sorted(folder.glob("runs/*.json"))
        ]
        return _report([records.read(path) for path in found], given, out)

    methods = given.methods or _METHODS
    _require_known(given.case, methods)
    (out / "runs").mkdir(parents=True, exist_ok=True)
    finished: list[dict[str, Any]] = []
    for ranks in sorted(set(given.ranks)):
        jobs = {method: _job(given, method, ranks, out, labels) for method in methods}
        if given.slurm:
            _write_slurm(given, ranks, [command for command, _ in jobs.values()], out)
            continue
        for method, (command, path) in jobs.items():
            print(f"{method} on {ranks} ranks", flush=True)
            path.unlink(missing_ok=True)
            if (failure := _run(command)) or not path.exists():
                record = {
                    "format": records.FORMAT,
                    "case": given.case,
                    "method": method,
                    "ranks": ranks,
                }
                path.write_text(
                    json.dumps(
                        record | labels | {"converged": False, "note": failure or "no record"}
                    )
                )
            finished.append(records.read(path))
    if given.slurm:
        merge = shlex.join(
            ["python", "-m", "benchmarks", "scaling", given.case, "--merge", "--out", str(out)]
        )
        print(f"Submit each of {out}/job-*.sh with sbatch. When they have ended, run:\n{merge}")
        return 0
    return _report(finished, given, out)


def _setup(given: argparse.Namespace) -> str:
    chosen = {name: getattr(given, name) for name in ("size", "dt", "resolution", "steps", "depth")}
    return " ".join(f"--{name} {value}" for name, value in chosen.items() if value is not None)


def _job(
    given: argparse.Namespace, method: str, ranks: int, out: Path, labels: dict[str, Any]
) -> tuple[list[str], Path]:
    launcher = given.launcher or ("srun" if given.slurm else "mpiexec")
    if "{ranks}" not in launcher:
        launcher += " {ranks}" if launcher.split()[-1] in ("-n", "-np") else " -n {ranks}"
    path = out / "runs" / f"{method}-{ranks}.json"
    options = [
        *labels["setup"].split(),
        "--growth",
        ranks if given.weak else 1,
        "--labels",
        json.dumps(labels),
    ]
    measure = records.command(given.case, method, *options, "--out", path)
    return [*shlex.split(launcher.replace("{ranks}", str(ranks))), *measure], path


def _run(command: list[str]) -> str | None:
    try:
        status = subprocess.run(command, stdin=subprocess.DEVNULL).returncode
    except OSError as error:
        return f"cannot launch: {error}"
    return f"exit status {status}" if status else None


def _require_known(case: str, methods: list[str]) -> None:
    """Asked of another process, since one that has started MPI cannot launch MPI jobs."""
    listing = subprocess.run(
        [sys.executable, "-m", "benchmarks", "list"],
        cwd=records.ROOT,
        capture_output=True,
        text=True,
    )
    known = {line.split(":")[0]: line.split()[1:] for line in listing.stdout.splitlines()}
    for kind, names in (("cases", [case]), ("methods", methods)):
        for name in names:
            if kind in known and name not in known[kind]:  # a login node may be unable to tell
                raise UsageError(f"{name!r} is not among the {kind}: {', '.join(known[kind])}.")


def _write_slurm(
    given: argparse.Namespace, ranks: int, commands: list[list[str]], out: Path
) -> None:
    # sbatch has no quoting to rely on, so the name keeps only harmless characters.
    name = re.sub(r"[^\w.-]+", "_", given.label or given.case, flags=re.ASCII)
    lines = ["#!/bin/bash", f"#SBATCH --job-name={name}-{ranks}", f"#SBATCH --ntasks={ranks}"]
    lines += ["#SBATCH --cpus-per-task=1", "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"]
    (out / f"job-{ranks}.sh").write_text("\n".join([*lines, *map(shlex.join, commands), ""]))


def _report(found: list[dict[str, Any]], given: argparse.Namespace, out: Path) -> int:
    found = [record for record in found if record["case"] == given.case]
    if not found:
        raise UsageError(f"No runs of {given.case!r} were found. Name the folders that hold runs/.")
    studies = {(record.get("weak"), record.get("setup")) for record in found}
    if len(studies) > 1:
        raise UsageError(
            f"These runs are of different studies (weak, options): {studies}. Merge one at a time."
        )
    # A run that finished replaces one that failed.
    latest = {(r["method"], r["ranks"]): r for r in sorted(found, key=lambda r: r["converged"])}
    write_report(list(latest.values()), out, given.label)
    return int(not all(record["converged"] for record in latest.values()))
