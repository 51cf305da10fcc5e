"""The user's own gmsh and XDMF files."""

import gzip
import re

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
from meshes.session import gmsh_session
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
        ({"ElementOrder": 4}, r"23 \(Triangle 15\).*ElementOrder at most 3"),
        ({"ElementOrder": 4, "binary": 1}, r"23 \(Triangle 15\)"),
        ({"ElementOrder": 3, "SecondOrderIncomplete": 1}, r"20 \(Triangle 9\)"),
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
        (0, gzip.compress, "compressed with gzip"),
        (0, lambda data: data.replace(b"4.1 0 8", b"5.0 0 8"), "format version 5.0"),
        (0, lambda data: data.replace(b"4.1 0 8", b"4.1 2 8"), r"encoding \(file type\) 2"),
        (1, lambda data: data.replace(b"4.1 1 8", b"4.1 1 4"), "data size 4"),
        (0, lambda data: data.replace(b"outlet", b"entr\xe9e"), r"UTF-8.*entr\\xe9e"),
        (1, lambda data: data.replace(b"outlet", b"\x93\xfc\x8c\xfb"), "encoding than UTF-8"),
        (0, lambda data: data.replace(b'"outlet"', b"outlet"), "among its physical names"),
    ],
)
def test_a_damaged_file(tmp_path, binary, damage, cause):
    path = rectangle(tmp_path / "a.msh", binary=binary)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(MeshError, match=cause):
        MeshFile(path).load()


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("kind", [0, 34, 99, 999])
def test_an_unknown_element_is_named(tmp_path, version, kind):
    path = rectangle(tmp_path / "a.msh", version)
    start, section, elements = path.read_text().partition("$Elements")
    before_type = r"^(\d+) 2 (?=2 )" if version == 2.2 else r"^(2 1) 2 (?=\d+$)"
    path.write_text(start + section + re.sub(before_type, rf"\1 {kind} ", elements, flags=re.M))
    with pytest.raises(MeshError, match=f"elements of type {kind} "):
        MeshFile(path).load()


def renamed(path, **names):
    """gmsh itself gives no two groups one name."""
    data = path.read_bytes()
    for old, new in names.items():
        data = data.replace(f'"{old}"'.encode(), f'"{new}"'.encode())
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32", "utf-32-le"])
def test_names_in_any_form_of_unicode(tmp_path, encoding):
    path = renamed(rectangle(tmp_path / "a.msh"), outlet="entrée 入口")
    path.write_bytes(path.read_bytes().decode().encode(encoding))
    assert size(MeshFile(path).load(), "entrée 入口") == pytest.approx(2)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_groups_of_one_name_are_merged_even_if_they_overlap(tmp_path, version, binary):
    sides = {"walls": [1], "outlet": [2], "top": [3], "both": [1, 3]}
    path = rectangle(tmp_path / "a.msh", version, binary, sides)
    tagged = MeshFile(renamed(path, top="walls", both="walls")).load()
    assert tagged.boundaries == {"walls": 1, "outlet": 2}
    assert size(tagged, "walls") == pytest.approx(4) and len(tagged.facets("walls")) == 10


def test_regions_of_one_name_are_merged(tmp_path):
    with gmsh_session():
        for tag, name in enumerate(["steel", "iron", "air"], 1):
            gmsh.model.occ.addRectangle(2 * tag, 0, 0, 1, 1, tag)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(2, [tag], tag, name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path := tmp_path / "a.msh"))
    tagged = MeshFile(renamed(path, iron="steel")).load()
    dx = ufl.Measure("dx", tagged.mesh, subdomain_data=tagged.cell_tags)
    assert tagged.regions == {"steel": 1, "air": 3}
    assert fem.assemble_scalar(fem.form(1 * dx(1))) == pytest.approx(2)


@pytest.mark.parametrize(
    ("in_file", "given", "facets"),
    [
        ({}, ["walls=bottom", "walls=2"], {"walls": 8, "hot side": 3}),
        ({}, ["bottom=outlet"], {"1": 5, "bottom": 3, "outlet": 3, "hot side": 3}),
        ({"bottom": "2", "outlet": ""}, [], {"2": 5, "tag 2": 3, "hot side": 3}),
        ({"outlet": "bottom"}, ["wall=bottom"], {"bottom": 8, "wall": 8, "hot side": 3}),
        ({"outlet": "bottom"}, ["bottom=1", "end=2"], {"bottom": 5, "end": 3, "hot side": 3}),
    ],
)
def test_every_tagged_facet_keeps_a_name(tmp_path, in_file, given, facets):
    tagged = MeshFile(renamed(rectangle(tmp_path / "a.msh"), **in_file), boundaries=given).load()
    assert {name: len(tagged.facets(name)) for name in tagged.boundaries} == facets


def test_a_name_for_a_part_of_a_merged_boundary_is_refused(tmp_path):
    path = renamed(rectangle(tmp_path / "a.msh"), outlet="bottom")
    with pytest.raises(MeshError, match=r"'bottom' \(tags \[1, 2\]\) and 'end'.*overlap"):
        MeshFile(path, boundaries=["end=2"]).load()


_ON_EACH_RANK = """
import sys
from mpi4py import MPI
import gmsh
from meshes import MeshError, MeshFile
gmsh.initialize()
tagged = MeshFile(sys.argv[1]).load()
try:
    MeshFile(sys.argv[2]).load()
except MeshError as error:
    seen = MPI.COMM_WORLD.gather((tagged.boundaries, "UTF-8" in str(error)))
    print(seen or "", end="")
"""


def test_both_ranks_get_the_merged_names_and_the_error(tmp_path):
    good = renamed(rectangle(tmp_path / "a.msh"), outlet="bottom")
    (bad := tmp_path / "b.msh").write_bytes(good.read_bytes().replace(b"hot", b"\xe9"))
    run = python("-c", _ON_EACH_RANK, good, bad, ranks=2, MPIEXEC_TIMEOUT="120")
    assert run.stdout == str([({"bottom": 1, "hot side": 3}, True)] * 2)


@pytest.fixture
def xdmf(tmp_path):
    """The rectangle, with its data inside the XML."""
    mesh, tags, boundaries = MeshFile(rectangle(tmp_path / "a.msh")).load()
    with io.XDMFFile(
        mesh.comm, path := tmp_path / "a.xdmf", "w", io.XDMFFile.Encoding.ASCII
    ) as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry)
        for name, tag in boundaries.items():
            file.write_information(name, str(tag))
    return path


def test_xdmf_tags_of_one_name_are_merged(xdmf):
    tagged = MeshFile(renamed(xdmf, outlet="bottom")).load()
    assert tagged.boundaries == {"bottom": 1, "hot side": 3}
    assert size(tagged, "bottom") == pytest.approx(4)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("windows-1252", "entrée"), ("shift_jis", "入口"), ("utf-16", "入口"), ("utf-8-sig", "入口")],
)
def test_xdmf_in_the_encoding_that_it_declares(xdmf, encoding, name):
    text = xdmf.read_text().replace("outlet", name).replace("?>", f' encoding="{encoding}"?>')
    xdmf.write_bytes(text.encode(encoding))
    assert size(MeshFile(xdmf).load(), name) == pytest.approx(2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"outlet", b"entr\xe9e", r"UTF-8.*entr\\xe9e"),
        (b"?>", b' encoding="martian"?>', "declares, martian"),
        (b'Format="XML"', b'Format="Binary"', "encoding 'Binary'"),
        (b'"Triangle"', b'"Polygon"', "type 'Polygon'"),
        (b'"Triangle"', b'"Triangle_7"', "type 'Triangle_7'"),
        (b'"Triangle"', b'"Hexahedron_20"', "type 'Hexahedron_20'"),
        (b'"PolyLine"', b'"Edge_9"', "type 'Edge_9'"),
        (b'"facet_tags"', b'"mesh"', "several grids named 'mesh'"),
    ],
)
def test_what_is_unknown_in_xdmf_is_named(xdmf, old, new, cause):
    xdmf.write_bytes(xdmf.read_bytes().replace(old, new))
    with pytest.raises(MeshError, match=cause):
        MeshFile(xdmf).load()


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
