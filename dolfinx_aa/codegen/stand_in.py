"""What assembles an integral while its fused kernel is not compiled: FFCx's, in a loop of ours.

The loop is built at install. It packs no coefficients beforehand and searches no rows, and the
Newton batch can call it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.emitter import Access
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.jit import Unsupported, native

SOURCES = ("codegen/stand_in.c",)
_NO_TRIAL = Access(-1, 1, 1)


class StandIn(Kernel):
    """For the targets "vector" and "jacobian". Its ``work`` is not counted."""

    def _load(self, form: Any, integral: Integral, generate: Callable[..., str]) -> None:
        library = native.installed(SOURCES)
        if self._ranks.any(library is None) or library is None:
            raise Unsupported("the package's C was not built at install")
        if compat.couples_meshes(form):
            raise Unsupported("it couples several meshes")
        self.library = library
        self.work = 0
        self.remarks = []

        signature = self._signature
        test, trial = signature.test, signature.trial or _NO_TRIAL
        inputs = signature.geometry, *signature.coefficients
        plan = [integral.pointer, len(inputs)]
        for access in (test, trial, *inputs):
            plan += *access[:3], -1 if access.signs is None else access.signs
        room = _size(test) * _size(trial) + sum(map(_size, inputs))
        self._scratch = np.array(plan + [0] * room, np.int64)


def _size(access: Access) -> int:
    return access.width * access.block
