import math
from dataclasses import dataclass

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem

from meshes import Airfoil, Cube, Cylinder, MeshFile
from meshes.session import gmsh_session
from support.commands import python


def measure(tagged, name=None):
    domain = tagged.mesh
    ds = ufl.Measure("ds", domain, subdomain_data=tagged.facet_tags)
    form = fem.Constant(domain, 1.0) * (ds(tagged.boundaries[name]) if name else ufl.dx(domain))
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def worst_quality(domain):
    """Volume over that of the regular simplex with the same mean square edge."""
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("P", 1))
    corners = V.tabulate_dof_coordinates()[V.dofmap.list, :dim]
    volume = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    squares = ((corners[:, :, None] - corners[:, None]) ** 2).sum(axis=(1, 2, 3)) / (
        dim * (dim + 1)
    )
    return (volume / squares ** (dim / 2) / math.sqrt((dim + 1) / 2**dim)).min()


@pytest.mark.parametrize("structured", [True, False])
def test_cube(structured):
    tagged = Cube(5, structured).load()
    assert (tagged.mesh.topology.index_map(0).size_global == 6**3) == structured
    assert [measure(tagged, name) for name in (None, *Cube.boundaries)] == pytest.approx([1] * 7)
    assert worst_quality(tagged.mesh) > 0.2
    nodes = fem.locate_dofs_topological(
        V := fem.functionspace(tagged.mesh, ("P", 1)), 2, np.array(tagged.facets("top"), np.int32)
    )
    assert V.tabulate_dof_coordinates()[nodes, 2] == pytest.approx(1)


def test_default_airfoil():
    tagged = Airfoil().load()
    assert tagged.mesh.topology.index_map(0).size_global == pytest.approx(17_000, rel=0.1)
    assert 30 - measure(tagged) == pytest.approx(0.680883 * 0.30, rel=1e-3)
    assert [measure(tagged, name) for name in ("inlet", "outlet", "walls")] == pytest.approx(
        [3, 3, 20]
    )
    assert 2 < measure(tagged, "body") < 2.3
    assert worst_quality(tagged.mesh) > 0.6


def test_cambered_airfoil_at_an_angle():
    geometry = Airfoil("2412", chord=2, angle=10, channel=(-2, 6, -2, 2), resolution=0.5)
    assert 32 - measure(geometry.load()) == pytest.approx(0.680883 * 0.12 * 4, rel=1e-2)
    upper, lower = Airfoil("2412").sides()
    assert ((upper + lower) / 2)[:, 1].max() == pytest.approx(0.02, rel=1e-3)
    assert geometry.sides()[0][-1] == pytest.approx(
        [2 * math.cos(math.radians(10)), -2 * math.sin(math.radians(10))]
    )


def test_cylinder():
    tagged = Cylinder(0.6).load()
    assert measure(tagged) == pytest.approx(2.2 * 0.41 - math.pi * 0.05**2, rel=1e-7)
    assert [measure(tagged, n) for n in Cylinder.boundaries] == pytest.approx(
        [0.41, 0.41, 4.4, 0.1 * math.pi], rel=1e-5
    )
    assert worst_quality(tagged.mesh) > 0.6


@pytest.mark.parametrize(
    ("kind", "parameters", "message"),
    [
        (Airfoil, {"chord": 9}, "does not fit"),
        (Airfoil, {"angle": 90, "channel": (-2, 8, -0.5, 0.5)}, "does not fit"),
        (Airfoil, {"naca": "30"}, "four digits"),
        (Airfoil, {"naca": "2012"}, "camber"),
        (Cube, {"n": 0}, "n must be positive"),
        (Cylinder, {"resolution": math.nan}, "resolution must be positive"),
    ],
)
def test_impossible_geometry(kind, parameters, message):
    with pytest.raises(ValueError, match=message):
        kind(**parameters)


def test_cached_by_parameters():
    stamp = Cube(3).file().stat().st_mtime_ns
    assert Cube(3).file().stat().st_mtime_ns == stamp and Cube(3).file() != Cube(4).file()


def state_of_gmsh(folder):
    gmsh.write(str(folder / "session.opt"))
    options = (folder / "session.opt").read_text()
    models = gmsh.model.list(), gmsh.model.getCurrent(), gmsh.model.getEntities()
    return options, models, list(gmsh.model.mesh.getNodes()[0]), list(gmsh.view.getTags())


@pytest.mark.parametrize("geometry", [Cube(3, False), Airfoil(resolution=0.2), Cylinder(0.3)])
def test_the_users_gmsh_session_and_ours_leave_each_other_alone(geometry, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "clean"))
    expected, nodes = geometry.file().read_bytes(), geometry.load().mesh.geometry.x
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "used"))
    with gmsh_session():
        for name in ("mine", "other"):
            gmsh.model.add(name)
            gmsh.model.occ.addBox(0, 0, 0, 7, 7, 7)
            gmsh.model.occ.synchronize()
        gmsh.model.setCurrent("mine")
        gmsh.view.add("temperature")
        options = {"ElementOrder": 2, "MeshSizeFactor": 3, "ScalingFactor": 10, "SaveAll": 1}
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.option.setNumber("General.NumThreads", 2)
        gmsh.model.mesh.generate(2)
        before = state_of_gmsh(tmp_path)
        assert np.array_equal(geometry.load().mesh.geometry.x, nodes)
        assert np.array_equal(MeshFile(geometry.file()).load().mesh.geometry.x, nodes)
        assert state_of_gmsh(tmp_path) == before
    assert geometry.file().read_bytes() == expected


def test_a_scripts_own_geometry_reports_its_error_inside_a_session():
    @dataclass(frozen=True)
    class Broken(Cube):
        def build(self):
            raise LookupError("no such part")

    with gmsh_session(), pytest.raises(LookupError, match="no such part"):
        Broken().load()


@pytest.mark.parametrize(("name", "ranks"), [("cube.msh", 1), ("cube.xdmf", 2)])
def test_command_line(tmp_path, name, ranks):
    python("-m", "meshes", "cube", "--n", 3, "--out", tmp_path / name, ranks=ranks)
    assert (tmp_path / name).stat().st_size > 0
