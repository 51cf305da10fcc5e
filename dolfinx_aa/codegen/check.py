"""Holds fused kernels against the stock assembler, before they are first used."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_aa import compat, noise
from dolfinx_aa.codegen.inputs import Inputs, State
from dolfinx_aa.codegen.source import Integral
from dolfinx_aa.codegen.spaces import cells_on, on_cells
from dolfinx_aa.codegen.states import States
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

Assembly = Callable[[np.ndarray], np.ndarray]
"""Gives a new array of assembled values, from packed constants."""

_TOLERANCES = {np.float64: 1e-9, np.float32: 1e-5}
_ROUNDING_MARGIN = 10  # over the stock assembler's own error, where a form is ill-conditioned


def require_agreement(
    ranks: Collective,
    form: Any,
    integrals: list[Integral],
    stock: Assembly,
    fused: Assembly,
    precision: type[np.floating] = np.float64,
) -> None:
    """Raise `Unsupported` on all ranks unless two ways to assemble give the same values.

    Args:
        ranks: Those of the form's mesh.
        form: Holds the coefficients and constants.
        integrals: What both assemble of it.
        stock: The way that is trusted.
        fused: The other.
        precision: That in which ``fused`` stores its values.
    """
    inputs, limits = Inputs(form, integrals), np.finfo(precision)
    # Near either end of the range of numbers, the order of operations decides what is lost.
    smallest, largest = float(limits.tiny / limits.eps), float(limits.max * limits.eps)

    def expected(state: State) -> np.ndarray:
        values = inputs.evaluate(stock, state)
        return np.where(np.abs(values) < largest, values, np.nan)

    code = "".join(integral.body for integral in integrals)
    with np.errstate(all="ignore"):
        states = States(ranks, inputs, code, expected)
        for reference in states:
            errors = np.abs(inputs.evaluate(fused, reference.state) - reference.values)
            is_finite = np.isfinite(reference.values)
            scale = ranks.max(np.abs(reference.values[is_finite]).max(initial=0.0))
            allowed = _TOLERANCES[precision] * scale + smallest
            if ranks.max(errors[is_finite].max(initial=0.0)) <= allowed:
                continue
            rounding = states.rounding_errors(reference)
            is_finite = np.isfinite(rounding)
            allowed += _ROUNDING_MARGIN * ranks.max(rounding[is_finite].max(initial=0.0))
            error = ranks.max(errors[is_finite].max(initial=0.0))
            if not error <= allowed:
                raise Unsupported(
                    f"it differed from the stock assembler by {error:.1e} in {scale:.1e}"
                )


def require_known_maps(ranks: Collective, form: Any, integrals: list[Integral]) -> None:
    """Raise `Unsupported` on all ranks unless `cells_on` finds the cells that DOLFINx reads.

    Assembling would not show a wrong cell in a term that is switched off for now.
    """
    if not compat.couples_meshes(form):
        return
    inputs = Inputs(form, integrals)
    distinct = [noise.uniform(k, values.size, 1, 2) for k, values in enumerate(inputs.present)]
    if ranks.any(not inputs.evaluate(lambda _: _packs_as_expected(form, integrals), distinct)):
        raise Unsupported("its entity maps are not those of submeshes")


def _packs_as_expected(form: Any, integrals: list[Integral]) -> bool:
    native, agrees = form._cpp_object, True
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
    return agrees
