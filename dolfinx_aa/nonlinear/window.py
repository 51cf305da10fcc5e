"""Chooses Anderson's depth, and how its window is stored."""

import os

from dolfinx_aa import tuning
from dolfinx_aa.linalg.anderson import Anderson
from dolfinx_aa.linalg.compact import DEEPEST, CompactAnderson
from dolfinx_aa.options import Options
from dolfinx_aa.problem.layout import Layout

Accelerator = Anderson | CompactAnderson


def _depth(layout: Layout, options: Options) -> int:
    """The depth, capped so that a full window takes at most half of this rank's share of memory."""
    ranks, depth = layout.ranks, options.depth
    if depth is None:
        depth = tuning.DEPTHS.get(options.operator, tuning.PINNED_DEPTH)
    depth = min(depth, options.max_sub_it, layout.global_size)
    if depth <= tuning.PINNED_DEPTH:
        return depth
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / ranks.on_this_node()
    column_bytes = 2.5 * max(layout.size, 1) * layout.dtype.itemsize
    fits = max(int(-ranks.max(-0.5 * memory / column_bytes)), 1)
    if fits < depth:
        ranks.warn(
            f"depth={depth} would not fit in memory, so it is capped at {fits}. "
            "Use more nodes for a deeper window.",
            RuntimeWarning,
        )
    return min(depth, fits)


class Window:
    """Makes the accelerator when it is first needed. A small problem never compiles for it."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self._layout, self._options = layout, options
        self._accelerator: Accelerator | None = None

    def renew(self) -> None:
        """Choose afresh, as more has been compiled."""
        self._accelerator = None

    def accelerator(self) -> Accelerator:
        """The compact one where it applies; for a form as P, the published one. Collective."""
        if self._accelerator is None:
            layout, options = self._layout, self._options
            native, depth = layout.take_up_passes(), _depth(layout, options)
            if native is not None and 0 < depth <= DEEPEST and options.operator != "form":
                self._accelerator = CompactAnderson(native, layout.size, depth, options.alternation)
            else:
                self._accelerator = Anderson(depth, layout.ranks.sum, options.alternation)
        return self._accelerator
