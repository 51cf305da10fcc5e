"""Refuses a ``u`` or a form that does not belong to the problem."""

from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_aa import compat
from dolfinx_aa.codegen.faults import guarded
from dolfinx_aa.codegen.vector import agreed_integrals
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

_REMEDY = "Pass the Function that the problem was built with."
# The u that each residual has passed with, since a script may build a solver at every step.
_accepted: WeakKeyDictionary[Any, ref] = WeakKeyDictionary()


def compile_on(name: str, form: Any, spaces: list[Any]) -> Any:
    """Compile the bilinear form, or blocks, of option ``name``, which must act on ``spaces``."""
    if isinstance(form, ufl.Form) and len(form.arguments()) > 2:
        form = ufl.extract_blocks(form)
    compiled = fem.form(form) if _holds_ufl(form) else form
    rows = compiled if isinstance(compiled, (list, tuple)) else [[compiled]]
    fits = len(rows) == len(spaces) and all(len(row) == len(spaces) for row in rows)
    if not fits or not all(
        _same_space(block.function_spaces[0], spaces[i])
        and _same_space(block.function_spaces[1], spaces[j])
        for i, row in enumerate(rows)
        for j, block in enumerate(row)
        if block is not None
    ):
        raise ValueError(
            f"{name} is a form on another function space. Build it from the trial and test "
            "functions of u's space, or as blocks of forms for several unknowns."
        )
    return compiled


def require_unknown(ranks: Collective, u: Any, residual: Any, jacobian: Any, fused: bool) -> None:
    """Refuse a u that the stock problem with these forms does not solve for."""
    coefficients = residual._cpp_object.coefficients
    if not _same_space(residual.function_spaces[0], u.function_space):
        raise ValueError(f"u is in another function space than the problem. {_REMEDY}")
    # By memory, since DOLFINx lets several Functions share one vector.
    own = [
        w for w in coefficients if w.x is u.x._cpp_object or np.shares_memory(w.x.array, u.x.array)
    ]
    if not ranks.any(own):
        raise ValueError(f"The residual does not depend on this u. {_REMEDY}")
    others = [w for w in coefficients if _same_space(w.function_space, u.function_space)]
    is_new = residual not in _accepted or _accepted[residual]() is not u
    if fused and jacobian is not None and len(others) > 1 and ranks.any(is_new):
        try:
            with guarded(ranks) as careful:
                errors = _derivative_errors(careful, residual, jacobian, [u, *others])
        except Unsupported:
            return
        if errors[0] > 0.1 and min(errors[1:]) < 1e-4:
            raise ValueError(
                f"The Jacobian is the derivative with respect to another Function than this u, "
                f"which may be the old state. {_REMEDY}"
            )
        _accepted[residual] = ref(u)


def _derivative_errors(ranks: Collective, residual: Any, jacobian: Any, tried: list) -> list[float]:
    """How far one diagonal entry of the Jacobian is from dF/dw on one cell, for each w tried."""
    dofmap = compat.spaces(residual)[0].dofmap
    node = dofmap.map()[:1, 0]  # empty on a rank with no cells
    entry = node * dofmap.bs
    vector, matrix = _on_first_cell(ranks, residual), _on_first_cell(ranks, jacobian)

    def row() -> float:
        out = np.zeros(tried[0].x.array.size)
        fem.assemble_vector(out, vector, compat.pack_constants(residual))
        return float(out[entry].sum())

    ranks.any(False)  # as `guarded` asks
    A, diagonal = fem.assemble_matrix(matrix, constants=compat.pack_constants(jacobian)), 0.0
    for k in node:
        place = A.indptr[k] + np.flatnonzero(A.indices[A.indptr[k] : A.indptr[k + 1]] == k)
        diagonal = float(A.data[place * dofmap.bs**2].sum())
    errors = []
    for w in tried:
        saved, before = w.x.array[entry], row()
        nudge = 1e-7 * (float(np.abs(saved).sum()) or 1.0)
        w.x.array[entry] += nudge
        try:
            slope = (row() - before) / nudge
        finally:
            w.x.array[entry] = saved
        errors.append(ranks.total(abs(slope - diagonal)) / (ranks.total(abs(diagonal)) or np.nan))
    return errors


def _on_first_cell(ranks: Collective, form: Any) -> Any:
    integrals = [i for i in agreed_integrals(ranks, form) if i.kind == "cell"]
    if not integrals or not compat.can_split(form):
        raise Unsupported("it cannot be assembled on one cell")
    first = [i._replace(entities=i.entities[i.entities[:, 0] == 0]) for i in integrals]
    return compat.form_of(form, first)


def _holds_ufl(form: Any) -> bool:
    if isinstance(form, (list, tuple)):
        return any(map(_holds_ufl, form))
    return isinstance(form, ufl.Form)


def _same_space(left: Any, right: Any) -> bool:
    left, right = (getattr(space, "_cpp_object", space) for space in (left, right))
    return left.mesh is right.mesh and _shape(left.dofmap) == _shape(right.dofmap)


def _shape(dofmap: Any) -> tuple[int, int, int]:
    """Elements cannot be compared if they are mixed, but their numberings can."""
    return dofmap.index_map.size_global, dofmap.bs, dofmap.dof_layout.num_dofs
