"""``track``: writes an asv suite for a script into the user's repository."""

import argparse
import hashlib
import json
import re
import shlex
from pathlib import Path
from typing import Any

from ..errors import UsageError
from ..location import INSTALLED_NAME, PROGRAM
from ..reports.folder import ResultFolder
from ..running.git import git
from ..running.processes import launcher_words
from .jobs import existing
from .suite import SOLVERS

FOLDER = "asv_dolfinx_aa"
_SERIES = {
    "iterations": ("sub_iterations", "iterations"),
    "linear_iterations": ("linear_iterations", "iterations"),
    "solver_seconds": ("seconds", "seconds"),
    "wall_seconds": ("script_seconds", "seconds"),
}
_SUITE = '''"""An asv suite, written by `dolfinx-aa track`. Edit it freely."""

from pathlib import Path

from {package}.scripts import suite

SETTINGS = {{
{settings}}}


class Script:
    params = (SETTINGS["solvers"], SETTINGS["ranks"])
    param_names = ("solver", "ranks")
    timeout = 24 * 3600
    version = {version!r}  # change it to start new series

    def setup_cache(self):
        return suite.measure(Path(__file__).resolve().parents[1], **SETTINGS)
'''
_TRACKER = """
    def track_{name}(self, table, solver, ranks):
        return suite.{reader}(table, solver, ranks, {key!r})

    track_{name}.unit = {unit!r}
    track_{name}.version = version
"""


def track(given: argparse.Namespace) -> int:
    """Write the suite and, if asked, measure commits; return the exit status."""
    script = existing(given.script)
    try:
        root = Path(git("rev-parse", "--show-toplevel", folder=script.parent)).resolve()
    except UsageError as error:
        raise UsageError(
            f"{given.script} is not in a git repository. Run `git init`, and commit it."
        ) from error
    name = script.relative_to(root).as_posix()
    module = _identifier(name.removesuffix(".py"))
    path = root / FOLDER / f"{module}.py"
    options = given.quantity, given.data, given.ranks, given.solvers, given.launcher
    if any([*options, given.arguments]) or not path.exists():
        _write_suite(path, _source(_settings(given, root, name)))
    else:
        print(f"Kept {path} as it is.")
    config = _write_config(root)
    if given.history is not None:
        from .history import record

        return record(given.history, root, config, name, module)
    flag = "" if config.name == "asv.conf.json" else f" --config {config.name}"
    print(f"Commit {FOLDER}/ and {config.name}. To measure the last five commits:")
    print(f"  {PROGRAM} track {shlex.quote(given.script)} --history='-n 5 HEAD'")
    print(f"To measure the files as they are now, in {root}:\n  python -m asv run{flag}")
    return 0


def _settings(given: argparse.Namespace, root: Path, script: str) -> dict[str, Any]:
    def inside(path: Path) -> str | None:
        full = path.absolute().parent.resolve() / path.name  # the file itself may be a link
        return full.relative_to(root).as_posix() if full.is_relative_to(root) else None

    for path in given.data or ():
        if not path.exists() or not inside(path):
            raise UsageError(f"--data {path} must be a file or folder inside {root}.")
    if given.launcher is not None:
        launcher_words(given.launcher, 1)
    return {
        "script": script,
        "folder": inside(Path.cwd()) or Path(script).parent.as_posix(),
        "arguments": given.arguments,
        "quantities": list(dict.fromkeys(given.quantity or ())),
        "data": [inside(path) for path in given.data or ()],
        "solvers": list(dict.fromkeys(given.solvers or SOLVERS)),
        "ranks": sorted(set(given.ranks or [1])),
        "launcher": given.launcher,
    }


def _source(settings: dict[str, Any]) -> str:
    """The user's text enters only as Python literals, or reduced to an identifier."""
    series = {name: ("field", *source) for name, source in _SERIES.items()}
    for quantity in settings["quantities"]:
        if not re.search(r"\w", quantity):
            raise UsageError(f"--quantity {quantity!r} is not a name.")
        name = _identifier(quantity)
        while name in series:
            name += "_value"
        series[name] = ("quantity", quantity, "value")
    # Runs with other arguments are of another problem, and asv must not join them.
    version = hashlib.sha256(json.dumps(settings["arguments"]).encode()).hexdigest()[:8]
    lines = "".join(f"    {key!r}: {value!a},\n" for key, value in settings.items())
    return _SUITE.format(package=INSTALLED_NAME, settings=lines, version=version) + "".join(
        _TRACKER.format(name=name, reader=reader, key=key, unit=unit)
        for name, (reader, key, unit) in series.items()
    )


def _identifier(text: str) -> str:
    """asv skips a module whose name starts with an underscore."""
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    if not text.isascii():  # such names may differ only in what was dropped
        name = f"{name}_{hashlib.sha256(ascii(text).encode()).hexdigest()[:4]}".lstrip("_")
    return name if name[:1].isalpha() else f"n{name}"


def _write_suite(path: Path, source: str) -> None:
    if not (path.exists() and path.read_text(encoding="utf-8") == source):
        ResultFolder(path.parent).claim(path.name).write_text(source, encoding="utf-8")
    (path.parent / "__init__.py").touch()
    if not (ignored := path.parent / ".gitignore").exists():
        ignored.write_text("__pycache__/\nprevious/\n")
    print(f"Wrote {path}")


def _write_config(root: Path) -> Path:
    """asv.conf.json, unless the user has one for other benchmarks. One of ours is left as it is."""
    path, results = root / "asv.conf.json", ".asv"
    if path.exists() and f'"{FOLDER}"' not in path.read_text(errors="replace"):
        path, results = root / f"{FOLDER}.conf.json", ".asv/dolfinx_aa"
    if not path.exists():
        config = {
            "version": 1,
            "project": _identifier(root.name),
            "repo": ".",
            "branches": ["HEAD"],
        }
        config |= {"environment_type": "existing", "pythons": ["same"], "launch_method": "spawn"}
        config |= {"benchmark_dir": FOLDER}
        config |= {f"{kind}_dir": f"{results}/{kind}" for kind in ("env", "results", "html")}
        path.write_text(json.dumps(config, indent=2) + "\n")
        print(f"Wrote {path}")
    return path
