"""Reads any gmsh .msh file, by rebuilding it as the tidy model that DOLFINx expects."""

import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import gmsh
import numpy as np

from .geometry import MeshError, gmsh_session, on_first_rank

Names = dict[int, dict[int, str]]
"""By dimension and tag."""

_HEADER = re.compile(rb"\$MeshFormat[ \t]*(\r?)\n\s*(\S+)\s+([01])\s")
_CELLS = ("Line", "Triangle", "Quadrilateral", "Tetrahedron", "Hexahedron")


class _Elements(NamedTuple):
    """Those of one dimension: their gmsh type, their nodes, and a physical tag or 0 for each."""

    kind: int
    nodes: np.ndarray
    tags: np.ndarray


def read(path: Path, comm: Any) -> tuple[Any, Any, Any, Names]:
    """The mesh, its facet tags, its cell tags and their names. Tags may be None. Collective."""
    from dolfinx.io.gmsh import model_to_mesh
    from dolfinx.mesh import meshtags

    with gmsh_session():
        names, space, no_tag = on_first_rank(comm, lambda: _prepare(path))
        data = model_to_mesh(gmsh.model, comm, 0, gdim=space)
    cells = data.cell_tags
    kept = cells.values != no_tag
    cell_tags = meshtags(data.mesh, cells.dim, cells.indices[kept], cells.values[kept])
    return data.mesh, data.facet_tags, cell_tags if comm.allreduce(kept.sum()) else None, names


def _prepare(path: Path) -> tuple[Names, int, int]:
    """Fill the current model. Return the names, the dimension of space and the spare cell tag."""
    with tempfile.TemporaryDirectory() as scratch:
        # A copy, since gmsh would also run an options file that lies beside the mesh.
        (copy := Path(scratch, "mesh.msh")).write_bytes(_contents(path))
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises plain exceptions
            reason = str(error).replace(str(copy), path.name)
            raise MeshError(f"gmsh cannot read {path}: {reason}. Export it again.") from None
    names: Names = defaultdict(dict)
    for dim, tag in gmsh.model.getPhysicalGroups():
        names[dim][tag] = gmsh.model.getPhysicalName(dim, tag)
    filled = [dim for dim in (1, 2, 3) if len(gmsh.model.mesh.getElementTypes(dim))]
    if not filled:
        raise MeshError(f"{path} has no cells. Generate the mesh in gmsh before saving it.")
    dim = filled[-1]
    parts = {d: _elements(path, d, names[d]) for d in (dim, dim - 1)}
    parts[dim - 1] = _only(parts[dim - 1], parts[dim - 1].tags != 0)
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    used = np.unique(parts[dim].nodes)
    order = np.argsort(numbers)
    x = coordinates.reshape(-1, 3)[order[np.searchsorted(numbers, used, sorter=order)]]
    if not np.isfinite(x).all():
        raise MeshError(f"{path} has coordinates that are not numbers. Export it again.")
    space = max(dim, *(axis + 1 for axis in range(3) if np.ptp(x[:, axis]) > 1e-12 * np.ptp(x)), 1)
    is_hollow = dim < space and not names[dim - 1] and (dim == 1 or _is_closed(parts[dim]))
    if is_hollow or (dim < 3 and gmsh.model.getEntities(dim + 1)):
        group = "Surface" if dim == 1 else "Volume"
        raise MeshError(
            f"{path} holds only a boundary. Mesh the inside and give it a Physical {group}: gmsh "
            "saves only what is in a physical group."
        )
    if not np.isin(parts[dim - 1].nodes, used).all():
        raise MeshError(
            f"{path} has a boundary that touches no cell. Put every part of the domain in a "
            "physical group, and embed inner boundaries in it."
        )
    no_tag = int(parts[dim].tags.max()) + 1
    parts[dim].tags[parts[dim].tags == 0] = no_tag
    _rebuild(parts, used, x)
    return dict(names), space, no_tag


def _contents(path: Path) -> bytes:
    """The file from its header on. gmsh would run anything without that header as a script."""
    if not path.is_file():
        raise MeshError(f"There is no mesh file {path}.")
    data = path.read_bytes()
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16", "replace").encode()
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if not (header := _HEADER.search(data[:65536])):
        raise MeshError(f"{path} is not a gmsh mesh: it has no $MeshFormat. Save it as MSH 4.1.")
    data, has_returns, is_binary = data[header.start() :], header[1], header[3] == b"1"
    if is_binary and has_returns:
        raise MeshError(
            f"{path} is a binary mesh whose line ends were converted, which ruins it. Copy it "
            "again in binary mode, or save it as text."
        )
    if b"$EndElements" not in data:
        raise MeshError(f"{path} ends before its elements do. Mesh, export or copy it again.")
    if is_binary:
        return data
    if re.search(rb"\d,\d", data[data.find(b"$Nodes") : data.find(b"$EndNodes")]):
        raise MeshError(f"{path} has commas in its coordinates. Write them with decimal points.")
    return b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"


def _elements(path: Path, dim: int, names: dict[int, str]) -> _Elements:
    mesh = gmsh.model.mesh
    kinds = mesh.getElementTypes(dim)
    shapes = [mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(kinds) > 1 or (dim and not all(shape.startswith(_CELLS) for shape in shapes)):
        raise MeshError(
            f"{path} has elements of type {' and '.join(shapes)}. Mesh with one type only: "
            "triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if not len(kinds):
        return _Elements(0, np.zeros((0, 1), np.uint64), np.zeros(0, int))
    _, _, order, width, _, corners = mesh.getElementProperties(kinds[0])
    if shapes[0].startswith(("Quad", "Hex")) and width != (order + 1) ** dim:
        raise MeshError(f"{path} has {shapes[0]} cells. Set Mesh.SecondOrderIncomplete = 0.")
    blocks, tags = [], []
    for _, entity in gmsh.model.getEntities(dim):
        nodes = mesh.getElementsByType(kinds[0], entity)[1].reshape(-1, width)
        for tag in list(gmsh.model.getPhysicalGroupsForEntity(dim, entity)) or [0]:
            blocks.append(nodes)
            tags.append(np.full(len(nodes), abs(tag)))
    found = _Elements(kinds[0], np.vstack(blocks), np.concatenate(tags))
    # Format 2.2 repeats an element for each group that it is in.
    keys = np.sort(found.nodes[:, :corners], axis=1)
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    others = found.tags[first[which.ravel()]]
    for clash in np.flatnonzero(others != found.tags)[:1]:
        pair = [repr(names.get(tag) or int(tag)) for tag in (others[clash], found.tags[clash])]
        raise MeshError(
            f"In {path}, the physical groups {' and '.join(pair)} overlap, but DOLFINx gives each "
            "cell or facet one tag. Remove one of them."
        )
    return _only(found, np.sort(first))


def _only(elements: _Elements, rows: np.ndarray) -> _Elements:
    return _Elements(elements.kind, elements.nodes[rows], elements.tags[rows])


def _is_closed(faces: _Elements) -> bool:
    """Whether every edge has two faces or more, as on the skin of a volume."""
    corners = faces.nodes[:, : gmsh.model.mesh.getElementProperties(faces.kind)[5]]
    edges = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], -1).reshape(-1, 2), axis=1)
    return bool(np.unique(edges, axis=0, return_counts=True)[1].min() > 1)


def _rebuild(parts: dict[int, _Elements], used: np.ndarray, x: np.ndarray) -> None:
    """One entity and one group for each tag, and nodes numbered from 1 without gaps."""
    model, has_nodes = gmsh.model, False
    model.remove()
    model.add("dolfinx_aa")
    for dim, (kind, nodes, tags) in parts.items():
        for tag in np.unique(tags):
            entity = model.addDiscreteEntity(dim)
            if not has_nodes:
                model.mesh.addNodes(dim, entity, np.arange(1, len(x) + 1), x.ravel())
                has_nodes = True
            renumbered = np.searchsorted(used, nodes[tags == tag]) + 1
            model.mesh.addElementsByType(entity, kind, [], renumbered.ravel())
            model.addPhysicalGroup(dim, [entity], int(tag), f"{dim}-{tag}")
