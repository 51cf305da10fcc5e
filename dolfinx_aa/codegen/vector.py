"""Assembles a linear form: fused where that works, stock for the rest."""

from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.check import require_agreement, require_known_maps
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.codegen.source import Integral, integrals_of, known_dolfinx
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

_CHECKED_ENTITIES = 8000  # for each integral and rank; a full stock pass can cost a whole step


def agreed_integrals(ranks: Collective, form: Any) -> list[Integral]:
    """`integrals_of`, with the same outcome on all ranks."""
    integrals, problem = [], None
    try:
        integrals = integrals_of(form)
    except Unsupported as refusal:
        problem = str(refusal)
    except Exception as error:  # such as a damaged file, which only this rank may have
        problem = f"its integrals could not be read ({error!r})"
    if problem := ranks.first(problem):
        raise Unsupported(problem)
    return integrals


class VectorAssembler:
    """Adds a compiled linear form to a local array. Construction is collective.

    Args:
        ranks: Those of its mesh.
        form: The form.
        why_stock: If given, nothing is fused.

    Attributes:
        kernels: The fused integrals.
        stock: A form of the other integrals, or None.
        notes: What is in ``stock``, and why.
        remarks: What makes the fused kernels slower than they could be on this machine.
    """

    def __init__(self, ranks: Collective, form: Any, why_stock: str = "") -> None:
        self._form, self._ranks = form, ranks
        self.kernels: list[Kernel] = []
        self.notes: list[str] = []
        self.remarks: list[str] = []
        self.stock, dofmap = form, form.function_spaces[0].dofmap
        self._size = (
            dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        ) * dofmap.index_map_bs
        try:
            if why_stock:
                raise Unsupported(why_stock)
            self._fuse()
        except Unsupported as refusal:
            self.kernels, self.stock, self.notes = [], form, [f"the whole form: {refusal}"]

    def fits(self, out: np.ndarray) -> bool:
        """Whether something is fused, and a user's array can take it."""
        is_plain = out.dtype == np.float64 and out.flags.c_contiguous and out.flags.writeable
        return is_plain and out.shape == (self._size,) and bool(self.kernels)

    def add_to(self, out: np.ndarray) -> None:
        """Add this rank's contributions to ``out``, which has owned and ghost entries."""
        self._add(out, self.kernels, self.stock)

    def _add(self, out: np.ndarray, kernels: list[Kernel], stock: Any) -> None:
        constants = compat.pack_constants(self._form)
        for kernel in kernels:
            kernel.add_to(out, constants)
        if stock is not None:
            compat.add_to_vector(out, stock, constants)

    @known_dolfinx()
    def _fuse(self) -> None:
        fused, rest = [], []
        integrals = agreed_integrals(self._ranks, self._form)
        for integral in integrals:
            try:
                self.kernels.append(Kernel(self._ranks, self._form, integral, "vector"))
                fused.append(integral)
            except Unsupported as refusal:
                self.notes.append(f"{integral}: {refusal}")
                rest.append(integral)
        if not fused:
            return
        require_known_maps(self._ranks, self._form, integrals)
        can_split = compat.can_split(self._form)
        if rest and not can_split:
            excess = "meshes" if compat.couples_meshes(self._form) else "coefficients"
            raise Unsupported(f"it has too many {excess} to be split, and its {self.notes[0]}")
        self.stock = compat.form_of(self._form, rest) if rest else None
        is_large = self._ranks.any(any(len(i.entities) > _CHECKED_ENTITIES for i in fused + rest))
        if is_large and can_split:
            self._check_sample(fused)
        else:
            self._check(self._form, self.kernels, self.stock)
        remarks = dict.fromkeys(remark for kernel in self.kernels for remark in kernel.remarks)
        self.remarks = (self._ranks.first("\n".join(remarks)) or "").splitlines()

    def _check_sample(self, fused: list[Integral]) -> None:
        sample = [
            i._replace(entities=i.entities[:: 1 + len(i.entities) // _CHECKED_ENTITIES])
            for i in fused
        ]
        kernels = [Kernel(self._ranks, self._form, integral, "vector") for integral in sample]
        self._check(compat.form_of(self._form, sample), kernels, None)

    def _check(self, reference: Any, kernels: list[Kernel], stock: Any) -> None:
        def assembled(kernels: list[Kernel], stock: Any) -> np.ndarray:
            self._add(out := np.zeros(self._size), kernels, stock)
            return out

        ways = partial(assembled, [], reference), partial(assembled, kernels, stock)
        require_agreement(self._ranks, self._form, *ways)
