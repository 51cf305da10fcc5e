"""Reads an XDMF mesh and its tags, as DOLFINx or meshio writes them."""

import codecs
import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from .arrays import on_first_rank
from .encoding import contents, decoded
from .names import Groups
from .tagged import MeshError

_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "tri": 2, "quad": 2, "tet": 3, "hex": 3}
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.:-]+)""")


class _Grid(NamedTuple):
    path: Path
    name: str
    kind: str
    dimension: int
    has_points: bool
    has_tags: bool
    is_text: bool


def read_xdmf(
    path: Path, facets: Path | None, comm: Any
) -> tuple[Any, Any, Any, dict[int, Groups]]:
    """The mesh, its facet tags, its cell tags and their names. Tags may be None. Collective."""
    from dolfinx.io import XDMFFile

    paths = [path, facets] if facets else [path]
    grids, names = comm.bcast(on_first_rank(comm, lambda: _survey(paths)))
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
        namesake = next(g for g in grids if (g.path, g.name) == (place, found[0].name))
        if namesake is not found[0]:  # DOLFINx would read that one
            raise MeshError(f"{place} has several grids named {namesake.name!r}. Rename them.")
        mesh.topology.create_connectivity(dimension, cells.dimension)
        with opened(found[0]) as file:
            return file.read_meshtags(mesh, found[0].name)

    try:
        with opened(cells) as file:
            mesh = file.read_mesh(name=cells.name)
        facet_tags = tags(mesh, cells.dimension - 1, facets or path)
        cell_tags = tags(mesh, cells.dimension, path)
    except RuntimeError as error:
        kinds = " and ".join(dict.fromkeys(f"of type {grid.kind!r}" for grid in grids))
        raise MeshError(
            f"DOLFINx cannot read {path}, which has elements {kinds}: {str(error).rstrip('.')}. "
            "Write it again with DOLFINx's XDMFFile or meshio, with cells of order 1 or 2."
        ) from error
    if facets and facet_tags is None:
        raise MeshError(f"{facets} holds no tags for the facets of {path}.")
    return mesh, facet_tags, cell_tags, {cells.dimension - 1: names}


def _survey(paths: list[Path]) -> tuple[list[_Grid], Groups]:
    """The grids, and the names of facet tags, from ``<Information Name="inlet" Value="1"/>``."""
    grids: list[_Grid] = []
    names: Groups = {}
    for path in dict.fromkeys(paths):
        root = _parse(path)
        _check_data(path, root)
        grids += [_grid(path, grid) for grid in root.findall("Domain/Grid[Topology]")]
        for item in root.findall("Domain/Information"):
            name, tag = item.get("Name"), item.get("Value", "").strip()
            if name and tag.isdecimal():
                names.setdefault(name, set()).add(int(tag))
    return grids, names


def _parse(path: Path) -> ElementTree.Element:
    data = contents(path, "<Xdmf")
    declaration = _DECLARED_ENCODING.search(data[:200])
    encoding = declaration[1].decode() if declaration else "utf-8"
    try:
        # `contents` has turned UTF-16 and UTF-32 into UTF-8, whatever the file declares.
        is_unicode = codecs.lookup(encoding).name.startswith("utf")
        text = decoded(path, data) if is_unicode else data.decode(encoding)
        return ElementTree.fromstring(text.lstrip("\ufeff \t\r\n"))
    except (LookupError, UnicodeDecodeError):
        raise MeshError(
            f"{path} cannot be read in the encoding that it declares, {encoding}. Save it as UTF-8."
        ) from None
    except ElementTree.ParseError as error:
        raise MeshError(f"{path} is not an XDMF file: {error}.") from None


def _check_data(path: Path, root: ElementTree.Element) -> None:
    """Or DOLFINx would print pages of HDF5's errors."""
    for item in root.findall(".//DataItem[@Format]"):
        if (encoding := item.get("Format")) not in ("HDF", "XML"):
            raise MeshError(
                f"{path} has data in the encoding {encoding!r}. Write it as HDF or as XML."
            )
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
    return _Grid(path, grid.get("Name", ""), kind, dimensions[0], has_points, has_tags, is_text)
