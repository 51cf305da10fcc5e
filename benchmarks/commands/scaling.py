"""Launches strong and weak scaling studies, one MPI job for each method and rank count."""

import argparse
import json
import re
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..location import PROGRAM
from ..reports import records
from ..reports.folder import ResultFolder
from ..reports.scaling_report import lack_of_growth, write_report
from ..running.processes import launcher_words
from ..scripts.jobs import ScriptJobs, is_script
from .case_jobs import CaseJobs

Jobs = CaseJobs | ScriptJobs


def scaling(given: argparse.Namespace) -> int:
    """Run, write job scripts or merge; return 1 if a run failed."""
    name = Path(given.case).name
    out = (given.out or Path("out", f"scaling-{name.replace('.py', '')}")).resolve()
    if given.merge is not None:
        return _report(_stored(name, out, given.merge), given, out)
    jobs = ScriptJobs(given) if is_script(given.case) else CaseJobs(given)
    launcher = given.launcher or ("srun" if given.slurm else "mpiexec")
    launchers = {ranks: launcher_words(launcher, ranks) for ranks in sorted(set(given.ranks))}
    folder = ResultFolder(out)
    _make_room(folder, name, jobs, list(launchers))
    if given.slurm:
        for ranks, words in launchers.items():
            _write_slurm(folder, given.label or name, jobs, ranks, words)
        merge = shlex.join(["scaling", given.case, "--merge", "--out", str(out)])
        print(f"Submit each of {out}/job-*.sh with sbatch. When they have ended, run:")
        print(PROGRAM, merge)
        return 0

    finished: list[dict[str, Any]] = []
    for ranks, words in launchers.items():
        for method in jobs.methods:
            print(f"{method} on {ranks} rank{'s' * (ranks > 1)}", flush=True)
            path = out / _record_name(method, ranks)
            failure = jobs.run(words, method, ranks, path)
            if not path.exists() or (failure and records.read(path)["converged"]):
                record = records.failed(name, method, ranks, failure or "no record")
                path.write_text(json.dumps(record | jobs.labels))
            finished.append(records.read(path))
            if finished[-1].get("refused"):  # the job has said why
                path.unlink()
                return 2
            if given.weak and (problem := lack_of_growth(finished)):
                raise UsageError(problem)
    return _report(finished, given, out)


def _record_name(method: str, ranks: int) -> str:
    return f"runs/{method}-{ranks}.json"


def _make_room(folder: ResultFolder, name: str, jobs: Jobs, counts: list[int]) -> None:
    """Set aside what this study replaces, and the runs of any other study. Its other runs stay."""
    for method in jobs.methods:
        for ranks in counts:
            folder.claim(_record_name(method, ranks))
    for path in sorted(folder.path.glob("runs/*.json")):
        with suppress(UsageError):
            if (
                _study(record := records.read(path)) != _study(jobs.labels)
                or record["case"] != name
            ):
                folder.claim(f"runs/{path.name}")
    for file in ("scaling.csv", "scaling.png", "projection.csv", "report.html"):
        folder.claim(file)


def _study(record: dict[str, Any]) -> str:
    return f"{'weak' if record.get('weak') else 'strong'} {record.get('setup') or ''}".strip()


def _write_slurm(
    folder: ResultFolder, label: str, jobs: Jobs, ranks: int, launcher: list[str]
) -> None:
    # sbatch has no quoting to rely on, so the name keeps only harmless characters.
    name = re.sub(r"[^\w.-]+", "_", label, flags=re.ASCII)
    lines = ["#!/bin/bash", f"#SBATCH --job-name={name}-{ranks}", f"#SBATCH --ntasks={ranks}"]
    lines += ["#SBATCH --cpus-per-task=1", "#SBATCH --hint=nomultithread"]
    lines += ["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"]
    # FFCx gives up after 10 s on a form that another job is compiling into the same cache.
    cache = f"${{XDG_CACHE_HOME:-$HOME/.cache}}/dolfinx_aa_jobs/{name}-{ranks}"
    lines += [f'export XDG_CACHE_HOME="{cache}"', f"cd {shlex.quote(str(Path.cwd()))} || exit"]
    lines += ["status=0", "trap 'status=$?' ERR", "trap 'exit $((status | $?))' EXIT"]
    for method in jobs.methods:
        commands = jobs.commands(method, ranks, folder.path / _record_name(method, ranks))
        lines += [shlex.join([*launcher, *command]) for command in commands]
    text = "\n".join([*lines, ""])
    folder.claim(f"job-{ranks}.sh").write_text(text, errors="surrogateescape")


def _stored(name: str, out: Path, folders: list[Path]) -> list[dict[str, Any]]:
    for folder in folders or [out]:
        if not folder.is_dir():
            raise UsageError(f"Cannot merge {folder}: there is no such folder.")
        if not any(folder.glob("runs/*.json")):
            raise UsageError(f"Cannot merge {folder}: it has no runs/*.json. Have its jobs ended?")
    paths = [path for folder in (out, *folders) for path in sorted(folder.glob("runs/*.json"))]
    found = [records.read(path) for path in dict.fromkeys(path.resolve() for path in paths)]
    if not (ours := [record for record in found if record["case"] == name]):
        others = ", ".join(sorted({repr(record["case"]) for record in found}))
        raise UsageError(f"No runs of {name!r} were found, only of {others}.")
    return ours


def _report(found: list[dict[str, Any]], given: argparse.Namespace, out: Path) -> int:
    if len(studies := sorted({_study(record) for record in found})) > 1:
        raise UsageError(f"These runs are of different studies: {studies}. Merge one at a time.")
    # A run that finished replaces one that failed, and a later one an earlier one.
    ordered = sorted(found, key=lambda r: (r["converged"], str(r.get("date", ""))))
    runs = list({(r["method"], r["ranks"]): r for r in ordered}.values())
    if len(runs) < len(found):
        print("Some runs were made twice: the latest that finished counts.", file=sys.stderr)
    write_report(runs, out, given.label)
    print(f"The report is {out / 'report.html'}")
    is_stalled = runs[0].get("weak") and lack_of_growth(runs)
    return int(bool(is_stalled) or not all(record["converged"] for record in runs))
