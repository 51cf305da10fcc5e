"""``python -m dolfinx_aa [--compare] script.py [args]``."""

import argparse
import importlib
import sys
from pathlib import Path


def main() -> None:
    """Parse the command line and run the script."""
    parser = argparse.ArgumentParser(
        prog="python -m dolfinx_aa",
        description="Run a DOLFINx script with its Newton solver swapped for dolfinx_aa.",
    )
    parser.add_argument(
        "--compare",
        action="store_true",
        help="run both solvers at every solve, keep Newton's answer, report time and difference",
    )
    parser.add_argument("script")
    parser.add_argument("args", nargs=argparse.REMAINDER, help="passed to the script")
    # Split by hand, so that argparse never reads or drops one of the script's own arguments.
    words = sys.argv[1:]
    ours = next((i + 1 for i, word in enumerate(words) if not word.startswith("-")), len(words))
    options = parser.parse_args(words[:ours])
    if not Path(options.script).is_file():
        parser.error(f"there is no script {options.script!r}")
    sys.argv = [options.script, *words[ours:]]
    try:
        if b"petsc4py.init(" in Path(options.script).read_bytes():
            # PETSc is about to start, before the script can hand it the command line.
            importlib.import_module("mpi4py.MPI")
            importlib.import_module("petsc4py").init(sys.argv)
        importlib.import_module("dolfinx_aa.compat")
    except ImportError as error:
        sys.exit(str(error))
    from dolfinx_aa.tools.runner import run

    run(options.script, options.compare)


if __name__ == "__main__":
    main()
