"""Chooses Anderson's depth, and how its window is stored."""

import os
import warnings

from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linalg.compact import DEEPEST, CompactAnderson
from dolfinx_aa.options import Options
from dolfinx_aa.problem.system import System

Accelerator = Anderson | CompactAnderson

_DEFAULT_DEPTHS = {"auto": 10, "jacobian": 20}
_PINNED_DEPTH = 50


def depth_for(system: System, options: Options) -> int:
    """The depth, capped so that a full window takes at most half of this rank's share of memory."""
    layout, ranks = system.layout, system.ranks
    depth = options.depth
    if depth is None:
        depth = _DEFAULT_DEPTHS.get(options.operator, _PINNED_DEPTH)
    depth = min(depth, options.max_sub_it, layout.global_size)
    if depth <= _PINNED_DEPTH:
        return depth
    neighbours = ranks.comm.allgather(os.uname().nodename).count(os.uname().nodename)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / neighbours
    column_bytes = 2.5 * max(layout.size, 1) * layout.dtype.itemsize
    fits = max(int(-ranks.max(-0.5 * memory / column_bytes)), 1)
    if fits < depth:
        warnings.warn(
            f"depth={depth} would not fit in memory, so it is capped at {fits}. "
            "Use more nodes for a deeper window.",
            RuntimeWarning,
            stacklevel=2,
        )
    return min(depth, fits)


def accelerator(system: System, options: Options, depth: int) -> Accelerator:
    """The compact window where it applies. A form for P gets the published one, in full."""
    native = system.layout.native
    if native is not None and 0 < depth <= DEEPEST and options.operator != "form":
        return CompactAnderson(native, system.layout.size, depth, options.alternation)
    return Anderson(depth, system.ranks.sum, options.alternation)
