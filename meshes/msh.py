"""Reads any gmsh .msh file, and refuses what DOLFINx cannot hold."""

import tempfile
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from .arrays import Elements, MeshArrays, distribute, on_first_rank
from .msh_text import element_types, tidy
from .names import Groups
from .session import in_new_session
from .tagged import MeshError

# gmsh's types of cell, each of order 1 to 3, by the number of corners of their facets.
_CELLS = {
    1: (1, 8, 26),  # lines
    2: (2, 9, 21, 3, 10, 36),  # triangles and quadrilaterals
    3: (4, 11, 29),  # tetrahedra
    4: (5, 12, 92),  # hexahedra
}
_FACET_CORNERS = {kind: corners for corners, kinds in _CELLS.items() for kind in kinds}
_POINT = 15


def read_msh(path: Path, comm: Any) -> tuple[Any, Any, Any, dict[int, Groups]]:
    """The mesh, its facet tags, its cell tags and their names. Tags may be None. Collective."""
    arrays, names = on_first_rank(comm, lambda: _parse(path)) or (None, None)
    return *distribute(arrays, comm), comm.bcast(names)


def _parse(path: Path) -> tuple[MeshArrays, dict[int, Groups]]:
    data, names = tidy(path)

    def read() -> MeshArrays:
        # gmsh drops some types in silence, and fails on others without naming them.
        _require_known(path, element_types(data))
        _merge(path, data)
        return _arrays(path, names)

    return in_new_session(read), names


def _merge(path: Path, data: bytes) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # A copy, since gmsh would also run an options file that lies beside the mesh.
        copy = Path(scratch, "mesh.msh")
        copy.write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises plain exceptions
            reason = str(error).replace(str(copy), path.name)
            raise MeshError(f"gmsh cannot read {path}: {reason}. Export it again.") from None


def _arrays(path: Path, names: dict[int, Groups]) -> MeshArrays:
    _require_known(path, set(gmsh.model.mesh.getElementTypes()))
    filled = [dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim))]
    if not filled:
        raise MeshError(f"{path} has no cells. Generate the mesh in gmsh before saving it.")
    dim = filled[-1]
    _require_one_type(path, dim)
    cells = _elements(path, dim, names[dim])
    facets = _elements(path, dim - 1, names[dim - 1])
    facets = facets.only(facets.tags != 0)
    used = np.unique(cells.nodes)
    x = _coordinates(path, used)
    space = max(dim, *(axis + 1 for axis in range(3) if np.ptp(x[:, axis]) > 1e-12 * np.ptp(x)), 1)
    has_boundary = bool(gmsh.model.getPhysicalGroups(dim - 1))
    is_hollow = dim < space and not has_boundary and (dim == 1 or _is_closed(cells))
    if is_hollow or (dim < 3 and gmsh.model.getEntities(dim + 1)):
        group = "Surface" if dim == 1 else "Volume"
        raise MeshError(
            f"{path} holds only a boundary. Mesh the inside and give it a Physical {group}: gmsh "
            "saves only what is in a physical group."
        )
    if not np.isin(facets.nodes, used).all():
        raise MeshError(
            f"{path} has a boundary that touches no cell. Put every part of the domain in a "
            "physical group, and embed inner boundaries in it."
        )
    cells = cells._replace(nodes=np.searchsorted(used, cells.nodes))
    facets = facets._replace(nodes=np.searchsorted(used, facets.nodes))
    return MeshArrays(x[:, :space], cells, facets)


def _coordinates(path: Path, used: np.ndarray) -> np.ndarray:
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(numbers)
    x = coordinates.reshape(-1, 3)[order[np.searchsorted(numbers, used, sorter=order)]]
    if not np.isfinite(x).all():
        raise MeshError(f"{path} has coordinates that are not numbers. Export it again.")
    return x


def _require_known(path: Path, kinds: set[int]) -> None:
    if unknown := sorted(kinds - {_POINT, *_FACET_CORNERS}):
        listing = " and ".join(f"{kind} ({_type_name(kind)})" for kind in unknown)
        raise MeshError(
            f"{path} has elements of type {listing}, which DOLFINx does not read. Mesh with "
            "triangles, quadrilaterals, tetrahedra or hexahedra, with Mesh.ElementOrder at most 3 "
            "and Mesh.SecondOrderIncomplete = 0."
        )


def _require_one_type(path: Path, dim: int) -> None:
    cells, facets = (list(gmsh.model.mesh.getElementTypes(d)) for d in (dim, dim - 1))
    for kinds in (cells, facets):
        if len(kinds) > 1:
            raise MeshError(
                f"{path} has elements of type {' and '.join(map(_type_name, kinds))}. Mesh with "
                "one type only: triangles, quadrilaterals, tetrahedra or hexahedra."
            )
    if facets and _corners(facets[0]) != _FACET_CORNERS[cells[0]]:
        raise MeshError(
            f"{path} has elements of type {_type_name(facets[0])}, which are no facets of its "
            f"{_type_name(cells[0])} cells. Mesh it again."
        )


def _type_name(kind: int) -> str:
    try:
        return gmsh.model.mesh.getElementProperties(kind)[0]
    except Exception:  # gmsh raises plain exceptions
        return "unknown to gmsh"


def _corners(kind: int) -> int:
    return gmsh.model.mesh.getElementProperties(kind)[5]


def _elements(path: Path, dim: int, names: Groups) -> Elements:
    mesh = gmsh.model.mesh
    if not len(kinds := mesh.getElementTypes(dim)):
        return Elements(0, np.zeros((0, 1), np.uint64), np.zeros(0, np.int32))
    kind = int(kinds[0])
    width = mesh.getElementProperties(kind)[3]
    blocks, tags = [], []
    for _, entity in gmsh.model.getEntities(dim):
        nodes = mesh.getElementsByType(kind, entity)[1].reshape(-1, width)
        for tag in list(gmsh.model.getPhysicalGroupsForEntity(dim, entity)) or [0]:
            blocks.append(nodes)
            tags.append(np.full(len(nodes), abs(tag), np.int32))
    return _each_once(path, Elements(kind, np.vstack(blocks), np.concatenate(tags)), names)


def _each_once(path: Path, elements: Elements, names: Groups) -> Elements:
    """An element comes once for each group that it is in. Those must all have one name."""
    keys = np.sort(elements.nodes[:, : _corners(elements.kind)], axis=1)
    order = np.lexsort(keys.T)
    is_repeat = (keys[order[1:]] == keys[order[:-1]]).all(axis=1)
    earlier, repeats = order[:-1][is_repeat], order[1:][is_repeat]
    name_of = {tag: name for name, group in names.items() for tag in group}
    pairs = zip(elements.tags[earlier].tolist(), elements.tags[repeats].tolist(), strict=True)
    for pair in sorted(set(pairs)):
        one, other = (name_of.get(tag, tag) for tag in pair)
        if one != other:
            raise MeshError(
                f"In {path}, the physical groups {one!r} and {other!r} overlap, but DOLFINx gives "
                "each cell or facet one tag. Remove one of them."
            )
    return elements.only(np.delete(np.arange(len(keys)), repeats))


def _is_closed(faces: Elements) -> bool:
    """Whether every edge has two faces or more, as on the skin of a volume."""
    corners = faces.nodes[:, : _corners(faces.kind)]
    edges = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], -1).reshape(-1, 2), axis=1)
    return bool(np.unique(edges, axis=0, return_counts=True)[1].min() > 1)
