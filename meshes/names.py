"""The names of boundaries and regions. Tags of one name become one tag."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from .tagged import MeshError

Groups = dict[str, set[int]]
"""The tags of each name."""


def named(
    mesh: Any, tags: Any, in_file: Groups, more: Iterable[tuple[str, str]] = ()
) -> tuple[Any, dict[str, int]]:
    """The tags, with those of one name merged into the lowest, and the tag of each name.

    Args:
        mesh: What is tagged. The call is collective on it.
        tags: Its facet tags or cell tags.
        in_file: The names that the file gives.
        more: The user's names, each with a tag's number or its name in the file.
    """
    from dolfinx.mesh import meshtags

    present = set().union(*mesh.comm.allgather(np.unique(tags.values).tolist()))
    groups = {name: group & present for name, group in in_file.items() if group & present}
    groups = _with_numbers(groups, present)
    groups = _with_numbers(_renamed(groups, more), present)
    _require_apart(groups)
    values = tags.values.copy()
    for group in groups.values():
        values[np.isin(values, list(group))] = min(group)
    merged = meshtags(mesh, tags.dim, tags.indices, values)
    merged.name = tags.name
    lowest = {name: min(group) for name, group in groups.items()}
    return merged, dict(sorted(lowest.items(), key=lambda item: item[1]))


def _with_numbers(groups: Groups, present: set[int]) -> Groups:
    """Call each tag that has no name by its number."""
    unnamed = present.difference(*groups.values())
    return groups | {f"tag {tag}" if str(tag) in groups else str(tag): {tag} for tag in unnamed}


def _renamed(groups: Groups, more: Iterable[tuple[str, str]]) -> Groups:
    """Add the user's names. They replace the same name, and names of only a part of them."""
    known = {str(tag): {tag} for tag in sorted(set().union(*groups.values()))} | groups
    given: Groups = {}
    for name, tag in more:
        if not name or tag not in known:
            raise MeshError(
                f"Cannot name the boundary {name!r}: write NAME=TAG, with one of the mesh's tags "
                f"({', '.join(known) or 'it has none'})."
            )
        given.setdefault(name, set()).update(known[tag])
    whole = {
        name: group
        for name, group in groups.items()
        if not any(group < other for other in given.values())
    }
    return whole | given


def _require_apart(groups: Groups) -> None:
    for (one, tags), (other, others) in itertools.combinations(groups.items(), 2):
        if tags & others and tags != others:
            raise MeshError(
                f"{one!r} (tags {sorted(tags)}) and {other!r} (tags {sorted(others)}) overlap, but "
                "DOLFINx gives each facet one tag. Give each its own, with --boundaries NAME=TAG."
            )
