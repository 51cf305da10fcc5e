"""Solves with a script's SNES, which is of the plug-in's type only while it solves."""

from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

from dolfinx_aa import AndersonSNES, libpetsc
from dolfinx_aa.interfaces.configuration import Configuration
from dolfinx_aa.tools.swapping import STOCK


class _SharedConfiguration(Configuration):
    """With no prefix, an entry such as ``-norm l2`` that makes no sense to us is the script's."""

    def read_petsc(self, prefix: str) -> None:
        with nullcontext() if prefix else suppress(TypeError, ValueError):
            super().read_petsc(prefix)


class VisitingSNES(AndersonSNES):
    """A context that is attached for each solve, and keeps its memory from one to the next.

    Between solves the SNES has the type that the script gave it, so the script can read and change
    any setting in any order.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._configuration = _SharedConfiguration(options)
        self._is_leaving = False

    def run(self, snes: Any, b: Any, x: Any) -> None:
        """Do what ``snes.solve(b, x)`` would. Collective."""
        solve = partial(STOCK["SNES"].solve, snes, b, x)
        if why := self._why_petsc(snes):
            self._hand_over(snes, why, solve, b, x)
            return
        kind = snes.getType() or "newtonls"
        self._attach(snes)
        try:
            solve()
        finally:
            self._leave(snes, kind)

    def read_options(self, snes: Any) -> None:
        """Take the plug-in's own options, which a library may delete before the first solve."""
        self._configuration.read_petsc(snes.getOptionsPrefix() or "")

    def setUp(self, snes: Any) -> None:
        """Called by PETSc. As under Newton, the DM makes the matrices that the script has not."""
        libpetsc.call("SNESSetUpMatrices", snes)

    def reset(self, snes: Any) -> None:
        """Free PETSc objects, unless PETSc asks for that only because the type is changing."""
        if not self._is_leaving:
            super().reset(snes)

    destroy = reset

    def _leave(self, snes: Any, kind: str) -> None:
        self._is_leaving = True
        try:
            libpetsc.switch_type(snes, kind)
        finally:
            self._is_leaving = False
