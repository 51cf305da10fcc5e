"""The right-hand side and the result of ``solve_adjoint``, as the user has them."""

from collections import deque
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_aa import compat
from dolfinx_aa.collective import Collective
from dolfinx_aa.problem.callbacks import read
from dolfinx_aa.result import Result

_KEPT_FORMS = 8


def require_answer(result: Result | None) -> None:
    """Refuse an adjoint unless the last solve converged."""
    if result is None or not result.converged:
        raise RuntimeError("solve_adjoint needs an answer. Call it after a solve that converged.")


class Compiler:
    """Keeps the last few forms, since even one in FFCx's cache takes as long as an adjoint."""

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._known: deque[tuple[ufl.Form, Any]] = deque(maxlen=_KEPT_FORMS)

    def __call__(self, form: ufl.Form, dtype: Any) -> Any:
        """The compiled form, or None if it is zero, as for a cost that does not depend on u."""
        for known, compiled in self._known:
            if known.equals(form):
                return compiled
        is_zero = ufl.algorithms.expand_derivatives(form).empty()
        compiled = None if is_zero else fem.form(form, dtype=dtype, **self._options)
        self._known.append((form, compiled))
        return compiled


def owned_values(b: Any, unknowns: list[Any], compiler: Compiler) -> np.ndarray:
    """Those of a linear form, a list of them, or a vector that is laid out like the residual."""
    sizes = [u.x.index_map.size_local * u.x.block_size for u in unknowns]
    if isinstance(b, ufl.Form) and len(unknowns) > 1:
        b = _blocks(b, unknowns)
    if isinstance(b, list | tuple) and len(b) != len(unknowns):
        raise ValueError(f"b has {len(b)} blocks, but the problem has {len(unknowns)} unknowns.")
    if isinstance(b, list | tuple):
        pairs = zip(b, unknowns, strict=True)
        return np.concatenate([owned_values(part, [u], compiler) for part, u in pairs])

    dtype = unknowns[0].x.array.dtype
    if b is None or isinstance(b, ufl.ZeroBaseForm):
        values = np.zeros(sum(sizes), dtype)
    elif isinstance(b, ufl.Form | fem.Form):
        values = _assembled(b, unknowns[0], compiler)[: sizes[0]]
    elif isinstance(b, PETSc.Vec):
        values = read(b)
    elif isinstance(b, fem.Function | la.Vector | np.ndarray):
        vector = getattr(b, "x", b)
        values = getattr(vector, "array", vector)
        if len(unknowns) == 1 and values.shape == unknowns[0].x.array.shape:
            values = values[: sizes[0]]
    else:
        raise TypeError(f"b must be a linear form or a vector, not a {type(b).__name__}.")
    if Collective(unknowns[0].function_space.mesh.comm).any(values.shape != (sum(sizes),)):
        raise ValueError("b is not laid out like the residual. Pass a vector such as problem.b.")
    return values.astype(dtype, copy=False)


def as_functions(values: np.ndarray, unknowns: list[Any]) -> list[Any]:
    """New Functions in the unknowns' spaces."""
    functions, start = [], 0
    for u in unknowns:
        function = fem.Function(u.function_space, name=f"{u.name}_adjoint", dtype=values.dtype)
        size = u.x.index_map.size_local * u.x.block_size
        function.x.array[:size] = values[start : start + size]
        function.x.scatter_forward()
        functions.append(function)
        start += size
    return functions


def _blocks(form: ufl.Form, unknowns: list[Any]) -> list[Any]:
    """Those of a form on a mixed function space, or of one that tests a single unknown."""
    parts: list[Any] = [None] * len(unknowns)
    spaces = [u.function_space for u in unknowns]
    if all(argument.part() is not None for argument in form.arguments()):
        found = ufl.extract_blocks(form)
        parts[: len(found)] = found
        return parts
    matches = [k for k, V in enumerate(spaces) if V is form.arguments()[0].ufl_function_space()]
    if len(matches) != 1:
        raise ValueError("b could test several unknowns or none. Pass a list, with one for each.")
    parts[matches[0]] = form
    return parts


def _assembled(form: Any, u: Any, compiler: Compiler) -> np.ndarray:
    if isinstance(form, ufl.Form) and len(form.arguments()) == 1:
        form = compiler(form, u.x.array.dtype)
        if form is None:
            return np.zeros_like(u.x.array)
    if not isinstance(form, fem.Form) or form.rank != 1:
        raise TypeError("b must be a linear form, such as ufl.derivative(cost, u).")
    if compat.spaces(form)[0] != u.function_space._cpp_object:
        raise ValueError("b's test function is not in the unknown's space.")
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array
