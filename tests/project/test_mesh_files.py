"""The user's own gmsh and XDMF files."""

import gmsh
import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem, io

from benchmarks.cases import Setup
from benchmarks.errors import UsageError
from benchmarks.running import registry
from meshes import Airfoil, Cube, MeshError, MeshFile
from meshes.geometry import gmsh_session
from support.commands import ROOT, python

SIDES = {"bottom": [1], "outlet": [2], "hot side": [4]}


def rectangle(path, version=4.1, binary=0, sides=SIDES, inside=True, **options):
    """[0, 2] × [0, 1], with a stray point and gaps in its node numbers."""
    options = {"MshFileVersion": version, "Binary": binary, "MeshSizeMax": 0.4, **options}
    with gmsh_session():
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.addPoint(5, 5, 0)
        gmsh.model.occ.synchronize()
        for tag, (name, curves) in enumerate(sides.items(), 1):
            gmsh.model.addPhysicalGroup(1, curves, tag, name)
        if inside:
            gmsh.model.addPhysicalGroup(2, [1], 1, "steel")
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def size(tagged, name=None):
    ds = ufl.Measure("ds", tagged.mesh, subdomain_data=tagged.facet_tags)
    measure = ds(tagged.boundaries[name]) if name else ufl.dx(tagged.mesh)
    return fem.assemble_scalar(fem.form(ufl.SpatialCoordinate(tagged.mesh)[0] * measure))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("form", ["text", "binary", "windows"])
def test_each_format_gives_the_same_mesh(tmp_path, version, form):
    path = rectangle(tmp_path / "a.msh", version, form == "binary")
    if form == "windows":
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    tagged = MeshFile(path, boundaries=["inlet=hot side", "wall=1"]).load()
    assert tagged.boundaries == {"bottom": 1, "outlet": 2, "hot side": 3, "inlet": 3, "wall": 1}
    assert [size(tagged), size(tagged, "outlet")] == pytest.approx([2, 2])  # the integrals of x
    assert len(tagged.facets("inlet")) == 3 and tagged.regions == {"steel": 1}


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_without_physical_groups_there_is_a_mesh_but_no_boundary(tmp_path, version):
    tagged = MeshFile(rectangle(tmp_path / "a.msh", version, sides={}, inside=False)).load()
    assert size(tagged) == pytest.approx(2) and tagged.cell_tags is None
    with pytest.raises(MeshError, match="no boundary named 'inlet'.*physical groups"):
        tagged.facets("inlet")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"inside": False}, "only a boundary.*Physical Surface"),
        ({"sides": {"all": [1, 2], "outlet": [2]}}, "'all' and 'outlet' overlap"),
        ({"RecombineAll": 1, "RecombinationAlgorithm": 0}, "Triangle 3 and Quadrilateral 4"),
    ],
)
def test_a_mesh_that_dolfinx_cannot_hold(tmp_path, version, settings, cause):
    with pytest.raises(MeshError, match=cause):
        MeshFile(rectangle(tmp_path / "a.msh", version, **settings)).load()


@pytest.mark.parametrize(
    ("binary", "damage", "cause"),
    [
        (1, lambda data: data.replace(b"\n", b"\r\n"), "line ends were converted"),
        (0, lambda data: data[: len(data) // 2], "ends before"),
        (0, lambda data: b"Point(1) = {0, 0, 0};\n", "not a gmsh mesh"),
    ],
)
def test_a_damaged_file(tmp_path, binary, damage, cause):
    path = rectangle(tmp_path / "a.msh", binary=binary)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(MeshError, match=cause):
        MeshFile(path).load()


def test_xdmf_keeps_the_names_and_needs_its_data(tmp_path):
    Cube(2).write(path := tmp_path / "cube.xdmf")
    tagged = MeshFile(path).load()
    assert list(tagged.boundaries) == list(Cube.boundaries)
    assert [size(tagged, name) for name in ("left", "right")] == pytest.approx([0, 1])
    path.with_suffix(".h5").unlink()
    with pytest.raises(MeshError, match="cube.h5, which is missing"):
        MeshFile(path).load()


def test_xdmf_as_text_with_the_facets_in_a_second_file(tmp_path):
    mesh, tags, _ = Cube(2).load()
    for name in ("cells", "facets"):
        path = tmp_path / f"{name}.xdmf"
        with io.XDMFFile(mesh.comm, path, "w", io.XDMFFile.Encoding.ASCII) as file:
            file.write_mesh(mesh)
            if name == "facets":
                file.write_meshtags(tags, mesh.geometry)
    tagged = MeshFile(tmp_path / "cells.xdmf", path, {"outlet": 2}).load()
    assert [size(tagged), size(tagged, "outlet")] == pytest.approx([0.5, 1])


def test_built_in_cases_on_a_file(tmp_path):
    built_in = registry.build("airfoil", Setup())
    from_file = registry.build("airfoil", Setup(mesh=MeshFile(Airfoil(resolution=0.3).file())))
    for case in (built_in, from_file):
        case.set_time(0)
    inflows = [np.sort(case.bcs[0].g.x.array) for case in (built_in, from_file)]
    assert inflows[1] == pytest.approx(inflows[0])

    plate = rectangle(tmp_path / "a.msh")
    assert registry.build("diffusion-1e-4", Setup(mesh=MeshFile(plate))).u.x.array.max() > 0.8
    for name, cause in (("flame", "does not take --mesh"), ("airfoil", "no boundary named")):
        with pytest.raises(UsageError, match=cause):
            registry.build(name, Setup(mesh=MeshFile(plate)))


def test_the_users_case_on_their_mesh_on_two_ranks(tmp_path):
    mesh = "--mesh", rectangle(tmp_path / "a.msh", 2.2), "--boundaries", "left=hot side"
    case = ROOT / "examples" / "own_case.py"
    python("-m", "benchmarks", "compare", case, *mesh, "--out", tmp_path, ranks=2)
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="method")
    assert list(summary.index) == ["script", "auto"] and summary.error.max() < 1e-6
    assert 0 < summary.heat["auto"] == pytest.approx(summary.heat["script"], rel=1e-6)
    assert pd.read_csv(tmp_path / "steps.csv").heat[:4].is_monotonic_increasing


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("raise SystemExit('a whole simulation')", "dolfinx_aa --compare"),
        ("CASES = {}\n1 / 0", r"ZeroDivisionError.*line 2"),
        ("CASES = {'a': print, 'b': print}", "It has a, b"),
        ("CASES = {'a': lambda setup: None}", "must return a Case"),
    ],
)
def test_a_bad_file_of_cases(tmp_path, monkeypatch, text, cause):
    monkeypatch.syspath_prepend(tmp_path)  # so that the path is put back
    (path := tmp_path / "mine.py").write_text(text)
    with pytest.raises(UsageError, match=cause):
        registry.build(str(path), Setup())
