"""The imports of the harness and the meshes, read from the source."""

import ast
import graphlib
from importlib.util import resolve_name

from support.commands import ROOT, python

PACKAGES = "benchmarks", "meshes"


def imports_by_module(root):
    """What each module imports, also inside functions."""
    paths = [path for package in PACKAGES for path in (root / package).rglob("*.py")]
    names = {path: ".".join(path.relative_to(root).with_suffix("").parts) for path in paths}
    modules = {name.removesuffix(".__init__") for name in names.values()}
    graph = {}
    for path, name in names.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                members = [f"{base}.{alias.name}" for alias in node.names]
                found |= {member if member in modules else base for member in members}
        graph[name.removesuffix(".__init__")] = found & modules
    return graph


def by_folder(graph):
    def folder(module):
        return ".".join(module.split(".")[:2])

    folders = {folder(module): set() for module in graph}
    for module, imported in graph.items():
        folders[folder(module)] |= set(map(folder, imported)) - {folder(module)}
    return folders


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_neither_modules_nor_folders_import_in_a_circle():
    graph = imports_by_module(ROOT)
    assert "benchmarks.commands.scaling" in graph["benchmarks.cli.main"]
    assert circle(graph) == []
    assert circle(by_folder(graph)) == []


def test_a_circle_through_a_function_would_be_seen(tmp_path):
    (tmp_path / "meshes").mkdir()
    (tmp_path / "meshes/a.py").write_text("from . import b")
    (tmp_path / "meshes/b.py").write_text("def f():\n    from .a import g")
    assert set(circle(imports_by_module(tmp_path))) == {"meshes.a", "meshes.b"}


def test_what_launches_jobs_starts_no_mpi():
    modules = "__main__", "commands.scaling", "scripts.track", "suites.everyday"
    code = "".join(f"import benchmarks.{module}\n" for module in modules)
    code += "import sys; print(*sys.modules)"
    assert "mpi4py.MPI" not in python("-c", code).stdout.split()
