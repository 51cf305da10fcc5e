"""Finds the nodes of a space on an integral's entities: across meshes, and with their signs."""

from typing import Any

import numpy as np

from dolfinx_aa import compat, noise
from dolfinx_aa.codegen.source import Integral


def cells_on(mesh: Any, domain: Any, entities: np.ndarray) -> np.ndarray:
    """The cells of ``mesh`` that are the cells, or else the facets, of entities of ``domain``.

    A compiled form does not give out its entity maps. But a submesh keeps its parent's input
    numbers of the geometry nodes, so cells are matched by those. Any other map fails the check
    against the stock assembler.

    Returns:
        A column for each side of the entities, with -1 where ``mesh`` has no such cell.
    """
    cells, facets = entities[:, 0::2], entities[:, 1::2]
    if mesh is domain:
        return cells
    nodes = compat.geometry_dofmap(domain)[cells]
    if mesh.topology.dim < domain.topology.dim and facets.size:
        nodes = np.take_along_axis(nodes, compat.facet_nodes(domain)[facets], axis=-1)
    wanted, known = _keys(domain, nodes), _keys(mesh, compat.geometry_dofmap(mesh))
    if not len(known):
        return np.full_like(cells, -1)
    order = np.argsort(known)
    found = order.take(np.searchsorted(known, wanted, sorter=order), mode="clip")
    return np.where(known[found] == wanted, found, -1)


def _keys(mesh: Any, nodes: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each set of geometry nodes, whatever their order."""
    mixed = np.array(mesh.geometry.input_global_indices, np.uint64) + np.uint64(1)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed[nodes].sum(axis=-1, dtype=np.uint64)


def on_cells(table: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The rows of a table for each entity, side after side, with -1 for a missing cell."""
    flat = cells.ravel()
    if cells.shape[1] == 1 and len(flat) <= len(table) and (flat == np.arange(len(flat))).all():
        return np.ascontiguousarray(table[: len(flat)], np.int32)
    rows = np.full((len(flat), table.shape[1]), -1, np.int32)
    rows[flat >= 0] = table[flat[flat >= 0]]
    return rows.reshape(len(cells), cells.shape[1] * table.shape[1])


def entity_dofs(space: Any, cells: np.ndarray) -> np.ndarray:
    """The local degrees of freedom of each entity, given its cell on each side."""
    nodes, block = on_cells(space.dofmap.map(), cells), space.dofmap.bs
    dofs = nodes[:, :, None].astype(np.intp) * block + np.arange(block)
    return dofs.reshape(len(cells), nodes.shape[1] * block)


def dofs_on(space: Any, domain: Any, integrals: list[Integral]) -> np.ndarray:
    """The local degrees of freedom that integrals over ``domain`` may touch, in order."""
    nodes = space.dofmap.index_map
    size = (nodes.size_local + nodes.num_ghosts) * space.dofmap.index_map_bs
    if space.mesh is not domain:
        return np.arange(size)
    is_touched = np.zeros(size, bool)
    for integral in integrals:
        is_touched[entity_dofs(space, integral.entities[:, 0::2])] = True
    return np.flatnonzero(is_touched)


def signs_of(native: Any, space: Any) -> np.ndarray | None:
    """The sign of each node in each cell, or None if DOF transformations do more. Collective."""
    nodes, block = space.dofmap.map(), space.dofmap.bs
    function = compat.native_function(space)
    function.x.array[:] = noise.uniform(0, function.x.array.size, 1, 2)
    plain = function.x.array.reshape(-1, block)[nodes]
    ratios = compat.packed(native, function, len(nodes)).reshape(plain.shape) / plain
    signs = np.sign(ratios[..., :1])
    return signs[..., 0].astype(np.int32) if (abs(ratios - signs) < 1e-13).all() else None
