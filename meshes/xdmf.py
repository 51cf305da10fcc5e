"""Reads an XDMF mesh and its tags, as DOLFINx or meshio writes them."""

from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from .geometry import MeshError, on_first_rank
from .msh import Names

_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "tri": 2, "quad": 2, "tet": 3, "hex": 3}


class _Grid(NamedTuple):
    path: Path
    name: str
    dimension: int
    has_points: bool
    has_tags: bool
    is_text: bool


def read(path: Path, facets: Path | None, comm: Any) -> tuple[Any, Any, Any, Names]:
    """The mesh, its facet tags, its cell tags and their names. Tags may be None. Collective."""
    from dolfinx.io import XDMFFile

    grids, names = on_first_rank(comm, lambda: _survey([path, *filter(None, [facets])]))
    with_points = [grid for grid in grids if grid.has_points and grid.path == path]
    if not with_points:
        raise MeshError(f"{path} holds no mesh. Write one with DOLFINx's XDMFFile, or meshio.")
    cells = max(with_points, key=lambda grid: grid.dimension)

    def opened(grid: _Grid) -> Any:
        encoding = XDMFFile.Encoding.ASCII if grid.is_text else XDMFFile.Encoding.HDF5
        return XDMFFile(comm, grid.path, "r", encoding)

    def tags(mesh: Any, dimension: int, place: Path) -> Any:
        found = [g for g in grids if (g.has_tags, g.dimension, g.path) == (True, dimension, place)]
        if len(found) > 1 and dimension < cells.dimension:
            listing = ", ".join(repr(grid.name) for grid in found)
            raise MeshError(f"{place} has several sets of facet tags ({listing}). Keep one.")
        if not found:
            return None
        mesh.topology.create_connectivity(dimension, cells.dimension)
        with opened(found[0]) as file:
            return file.read_meshtags(mesh, found[0].name)

    try:
        with opened(cells) as file:
            mesh = file.read_mesh(name=cells.name)
        facet_tags = tags(mesh, cells.dimension - 1, facets or path)
        cell_tags = tags(mesh, cells.dimension, path)
    except RuntimeError as error:
        raise MeshError(f"DOLFINx cannot read {path}: {error}") from error
    if facets and facet_tags is None:
        raise MeshError(f"{facets} holds no tags for the facets of {path}.")
    return mesh, facet_tags, cell_tags, {cells.dimension - 1: names}


def _survey(paths: list[Path]) -> tuple[list[_Grid], dict[int, str]]:
    """The grids, and the names of facet tags, from ``<Information Name="inlet" Value="1"/>``."""
    grids, names = [], {}
    for path in dict.fromkeys(paths):
        if not path.is_file():
            raise MeshError(f"There is no mesh file {path}.")
        try:
            root = ElementTree.parse(path).getroot()
        except (ElementTree.ParseError, ValueError) as error:
            raise MeshError(f"{path} is not an XDMF file: {error}.") from None
        _check_data(path, root)
        grids += [_grid(path, grid) for grid in root.findall("Domain/Grid[Topology]")]
        for item in root.findall("Domain/Information"):
            if (tag := item.get("Value", "")).isdecimal():
                names[int(tag)] = item.get("Name", "")
    return grids, names


def _check_data(path: Path, root: ElementTree.Element) -> None:
    """Or DOLFINx would print pages of HDF5's errors."""
    items = root.findall(".//DataItem[@Format='HDF']")
    for name in {(item.text or "").strip().rpartition(":")[0] for item in items}:
        if not (path.parent / name).is_file():
            raise MeshError(f"{path} keeps its data in {name}, which is missing. Put it beside.")


def _grid(path: Path, grid: ElementTree.Element) -> _Grid:
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    dimensions = [d for start, d in _DIMENSIONS.items() if kind.lower().startswith(start)]
    if not dimensions:
        raise MeshError(
            f"{path} has cells of type {kind!r}. Write one type of cell, and the facets apart."
        )
    data = grid.find("Attribute[@Center='Cell']/DataItem")
    number = "" if data is None else data.get("DataType") or data.get("NumberType") or ""
    is_text = grid.find(".//DataItem[@Format='HDF']") is None
    has_points = grid.find("Geometry") is not None
    # DOLFINx gives its tags no type, and a grid of their own.
    has_tags = data is not None and ("Int" in number or not has_points)
    return _Grid(path, grid.get("Name", ""), dimensions[0], has_points, has_tags, is_text)
