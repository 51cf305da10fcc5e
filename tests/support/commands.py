"""Runs the project's commands as a user would."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def python(*arguments, ranks=1, status=0, folder=ROOT, path=ROOT, **environment):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_COMM"))}
    run = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=folder,
        env={**inherited, "PYTHONPATH": str(path), **environment},
        capture_output=True,
        text=True,
    )
    assert run.returncode == status, run.stdout[-2000:] + run.stderr[-3000:]
    return run


def with_newton(example):
    """The text of an example as it was before the changed line."""
    text = (ROOT / "examples" / example).read_text()
    imports = "from dolfinx.fem import petsc\nfrom dolfinx.nls.petsc import NewtonSolver"
    text = text.replace("import dolfinx_aa", imports)
    text = text.replace("dolfinx_aa.AndersonImplicitizedSolver", "NewtonSolver")
    text = text.replace("dolfinx_aa.NonlinearProblem", "petsc.NonlinearProblem")
    for name in ("solver", "problem"):
        text = text.replace(f"print({name}.result)", f"print(getattr({name}, 'result', 'stock'))")
    return text


def last_number(run):
    return float(run.stdout.split("\ndolfinx_aa --compare")[0].split()[-1])
