"""Fuses the assembly that a user's callback asks DOLFINx for.

DOLFINx's assembly functions dispatch on the type of their first argument. For the length of one
callback, ours stand in that table, however the callback has imported them.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_aa.codegen import aij
from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.problem.assemblers import FormJacobian, vector_assembler
from dolfinx_aa.problem.layout import Layout

_MOST_FORMS = 32  # a callback that keeps making new ones would never repay their set-up
Blocks = list[list[Any]]
Key = tuple[int, ...]


class Interception:
    """The forms that a solver's callbacks assemble, and their fused assemblers.

    A form is fused once all ranks have seen it in two calls, and only between calls: a callback
    may assemble on some ranks alone.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._ranks = layout, layout.ranks
        self._vectors: dict[Key, VectorAssembler | None] = {}
        self._matrices: dict[Key, FormJacobian | None] = {}
        self._seen: dict[Key, Blocks] = {}  # which also keeps the ids in use
        self._again: dict[Key, Blocks] = {}
        self._thread = 0

    @property
    def assemblers(self) -> list[VectorAssembler]:
        """Those of the linear forms."""
        return [each for each in self._vectors.values() if each is not None]

    @property
    def jacobians(self) -> list[FormJacobian]:
        """Those of the bilinear forms."""
        return [each for each in self._matrices.values() if each is not None]

    def renew(self) -> None:
        """Ask again for whatever was not compiled."""
        self._vectors.clear()
        self._matrices = {key: m for key, m in self._matrices.items() if m and m.is_possible}

    def residual(self, callback: Callable[..., Any], *arguments: Any) -> Any:
        """Call a residual callback. Collective."""
        with (
            _dispatching(fem.petsc.assemble_vector, PETSc.Vec, self._to_petsc_vector),
            _dispatching(fem.assemble_vector, np.ndarray, self._to_array),
            _lifting_only_what_is_missed(),
        ):
            value = self._call(callback, arguments)
        self._settle()
        return value

    def jacobian(self, callback: Callable[..., Any], *arguments: Any) -> Any:
        """Call a Jacobian callback. Collective."""
        with _dispatching(fem.petsc.assemble_matrix, PETSc.Mat, self._to_matrix):
            value = self._call(callback, arguments)
        self._settle()
        return value

    def _call(self, callback: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        self._thread, self._again = threading.get_ident(), {}
        return callback(*arguments)

    def _to_array(self, stock: Any, out: Any, *arguments: Any, **keywords: Any) -> Any:
        if not (self._is_plain(arguments, keywords) and self._add(out, arguments[0])):
            return stock(out, *arguments, **keywords)
        return out

    def _to_petsc_vector(self, stock: Any, b: Any, *arguments: Any, **keywords: Any) -> Any:
        if not self._is_plain(arguments, keywords):
            return stock(b, *arguments, **keywords)
        forms, is_nest = arguments[0], b.getType() == "nest"
        if isinstance(forms, fem.Form) and not is_nest:
            with b.localForm() as local:
                is_done = self._add(local.array_w, forms)
            return b if is_done else stock(b, forms)
        if not isinstance(forms, list | tuple) or not all(isinstance(f, fem.Form) for f in forms):
            return stock(b, forms)
        if is_nest:
            for part, form in zip(b.getNestSubVecs(), forms, strict=False):
                self._to_petsc_vector(stock, part, form)
        elif (offsets := b.getAttr("_blocks")) is None:
            stock(b, forms)
        else:
            self._to_blocks(b, forms, *offsets)
        return b

    def _to_blocks(self, b: Any, forms: Any, owned: Any, ghosts: Any) -> None:
        """A block vector has the owned entries of all blocks, and then all their ghosts."""
        blocks = []
        for k, form in enumerate(forms):  # all before b changes, since a later form may read it
            size = owned[k + 1] - owned[k] + ghosts[k + 1] - ghosts[k]
            blocks.append(np.zeros(size, PETSc.ScalarType))
            fem.assemble_vector(blocks[k], form)
        with b.localForm() as local:
            for k, block in enumerate(blocks):
                size = owned[k + 1] - owned[k]
                local.array_w[owned[k] : owned[k + 1]] += block[:size]
                local.array_w[ghosts[k] : ghosts[k + 1]] += block[size:]

    def _add(self, out: np.ndarray, form: Any) -> bool:
        assembler = self._find(self._vectors, [[form]]) if isinstance(form, fem.Form) else None
        if assembler is None or not assembler.fits(out):
            return False
        assembler.add_to(out)
        return True

    def _to_matrix(self, stock: Any, A: Any, *arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(("a", "bcs", "diag", "constants", "coeffs"), arguments, strict=False))
        given |= {"diag" if key == "diagonal" else key: value for key, value in keywords.items()}
        forms, bcs, diagonal = given.pop("a", None), given.pop("bcs", None), given.pop("diag", 1)
        blocks = [[forms]] if isinstance(forms, fem.Form) else forms
        if diagonal == 1 and self._is_plain((forms,), given) and _are_blocks(blocks):
            fused = self._find(self._matrices, blocks)
            # Ours overwrites where DOLFINx adds.
            if fused and not self._ranks.any(not _is_zero(A)) and fused.assemble(A, bcs or []):
                return A
        return stock(A, *arguments, **keywords)

    def _is_plain(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
        """Data that the caller has packed may differ from the form's own."""
        is_bare = all(each is None for each in (*arguments[1:], *keywords.values()))
        return is_bare and bool(arguments) and threading.get_ident() == self._thread

    def _find(self, known: dict[Key, Any], blocks: Blocks) -> Any:
        key = len(blocks), *(id(form) for row in blocks for form in row)
        if key not in known and key in self._seen:
            self._again[key] = blocks
        elif len(self._seen) < _MOST_FORMS:
            self._seen.setdefault(key, [list(row) for row in blocks])
        return known.get(key)

    def _settle(self) -> None:
        if not self._ranks.any(self._again):
            return
        ranks, forms = self._ranks, [_first(blocks) for blocks in self._again.values()]
        names = [getattr(getattr(form, "module", None), "__name__", None) for form in forms]
        is_shared = ranks.size == 1 or ranks.comm.allgather(names) == [names] * ranks.size
        for (key, blocks), form in zip(self._again.items(), forms, strict=True):
            kinship = MPI.Comm.Compare(ranks.comm, form.mesh.comm)
            is_ours = is_shared and not ranks.any(kinship not in (MPI.IDENT, MPI.CONGRUENT))
            if form.rank == 1:
                self._vectors[key] = vector_assembler(self._layout, form) if is_ours else None
            elif form.rank == 2:
                self._matrices[key] = FormJacobian(ranks, blocks, is_due=True) if is_ours else None


@contextmanager
def _dispatching(function: Any, kind: type, ours: Callable[..., Any]) -> Iterator[None]:
    stock = getattr(function, "registry", {}).get(kind)
    if stock is None:  # the script has replaced the function, or DOLFINx no longer dispatches
        yield
        return
    function.register(kind, partial(ours, stock))
    try:
        yield
    finally:
        function.register(kind, stock)


@contextmanager
def _lifting_only_what_is_missed() -> Iterator[None]:
    """Lifting visits every cell, although it adds nothing once x meets the Dirichlet data."""
    stock = getattr(fem.petsc, "_apply_lifting", None)
    if stock is None:
        yield
        return

    def lift(b: Any, a: Any, bcs: Any, x0: Any = None, *rest: Any, **keywords: Any) -> None:
        if not x0 or len(x0) != len(bcs) or any(map(_misses, x0, bcs)):
            stock(b, a, bcs, x0, *rest, **keywords)

    fem.petsc._apply_lifting = lift
    try:
        yield
    finally:
        fem.petsc._apply_lifting = stock


def _misses(x: np.ndarray, bcs: Any) -> bool:
    gaps = np.zeros_like(x)
    for bc in bcs:
        bc.set(gaps, x, 1.0)
    return bool(gaps.any())


def _is_zero(matrix: Any) -> bool:
    """Whether this rank's part is assembled, and holds only zeros."""
    if matrix.getType() != "nest":
        return matrix.assembled and aij.holds_only_zeros(matrix)
    parts = (matrix.getNestSubMatrix(*place) for place in np.ndindex(matrix.getNestSize()))
    return all(_is_zero(part) for part in parts if part)


def _are_blocks(blocks: Any) -> bool:
    if not isinstance(blocks, list | tuple) or not all(isinstance(r, list | tuple) for r in blocks):
        return False
    forms = [form for row in blocks for form in row if form is not None]
    return bool(forms) and all(isinstance(form, fem.Form) for form in forms)


def _first(blocks: Blocks) -> Any:
    return next(form for row in blocks for form in row if form is not None)
