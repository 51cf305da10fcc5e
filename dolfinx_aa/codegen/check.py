"""Holds fused kernels against the stock assembler, before they are first used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.spaces import cells_on, on_cells
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

_TOLERANCE = 1e-9
_AMPLITUDES = (1e-2, 1e-5, 1e-10)  # a smaller one follows if the form is not finite


def require_agreement(
    ranks: Collective, form: Any, stock: Callable[[], np.ndarray], fused: Callable[[], np.ndarray]
) -> None:
    """Raise `Unsupported` on all ranks unless two ways to assemble a form give the same values."""
    for amplitude in _AMPLITUDES:
        with _disturbed(form, amplitude):
            expected, actual = stock(), fused()
        finite = np.isfinite(expected)
        if not ranks.any(not finite.all()):
            break
    scale = ranks.max(np.abs(expected[finite]).max(initial=0.0))
    error = ranks.max(np.abs(expected[finite] - actual[finite]).max(initial=0.0))
    if not error <= _TOLERANCE * scale:
        raise Unsupported(f"it differed from the stock assembler by {error:.1e} in {scale:.1e}")


def require_known_maps(ranks: Collective, form: Any, integrals: list[Integral]) -> None:
    """Raise `Unsupported` on all ranks unless `cells_on` finds the cells that DOLFINx reads.

    Assembling would not show a wrong cell in a term that is switched off for now.
    """
    if not compat.couples_meshes(form):
        return
    native, agrees = form._cpp_object, True
    with _disturbed(form, 1.0):
        for integral, packed in zip(integrals, compat.packed_by(native, integrals), strict=True):
            count, start = len(integral.entities), 0
            for k, w in enumerate(native.coefficients if count else ()):
                space, sides = w.function_space, 1 + (integral.kind == "interior_facet")
                nodes, block = space.dofmap.map(), space.dofmap.bs
                stop = start + sides * nodes.shape[1] * block
                if k in integral.active and space.mesh is not native.mesh:
                    cells = cells_on(space.mesh, native.mesh, integral.entities)
                    values = np.append(w.x.array, np.zeros(block)).reshape(-1, block)
                    ours = values[on_cells(nodes, cells)].reshape(count, -1)
                    theirs = packed.reshape(count, -1)[:, start:stop]
                    agrees &= np.allclose(abs(ours), abs(theirs), rtol=1e-12, atol=0)
                start = stop
    if ranks.any(not agrees):
        raise Unsupported("its entity maps are not those of submeshes")


@contextmanager
def _disturbed(form: Any, amplitude: float) -> Iterator[None]:
    """Shift every coefficient for a moment, since u = uₙ = 0 would hide most faults."""
    arrays = [w.x.array for w in form._cpp_object.coefficients]
    saved = [array.copy() for array in arrays]
    generator = np.random.default_rng(0)
    try:
        for array in arrays:
            array[~np.isfinite(array)] = 0
            scale = np.abs(array).max(initial=0.0) or 1.0
            array += amplitude * scale * generator.random(array.size)
        yield
    finally:
        for array, values in zip(arrays, saved, strict=True):
            array[:] = values
