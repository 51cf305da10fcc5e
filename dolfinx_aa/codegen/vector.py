"""Assembles a linear form: fused where that works, stock for the rest."""

from functools import partial
from typing import Any

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.codegen.check import require_agreement, require_known_maps
from dolfinx_aa.codegen.faults import guarded
from dolfinx_aa.codegen.kernel import Kernel
from dolfinx_aa.codegen.source import Integral, integrals_of
from dolfinx_aa.codegen.spaces import dofs_on
from dolfinx_aa.collective import Collective
from dolfinx_aa.jit import Unsupported

_CHECKED_ENTRIES = 1500  # for each integral and rank; a full stock pass can cost a whole step
_FEWEST_CHECKED = 64  # entities


def agreed_integrals(ranks: Collective, form: Any) -> list[Integral]:
    """`integrals_of`, with the same outcome on all ranks."""
    integrals, problem = [], None
    try:
        integrals = integrals_of(form)
    except Unsupported as refusal:  # perhaps of a damaged file, which only this rank has
        problem = str(refusal)
    if problem := ranks.first(problem):
        raise Unsupported(problem)
    return integrals


class VectorAssembler:
    """Adds a compiled linear form to a local array. Construction is collective.

    Args:
        ranks: Those of its mesh.
        form: The form.
        why_stock: If given, nothing is fused.
        kind: The class of its kernels.

    Attributes:
        kernels: The fused integrals.
        stock: A form of the other integrals, or None.
        notes: What is in ``stock``, and why.
        remarks: What makes the fused kernels slower than they could be on this machine.
        stand_in: If set, it assembles in place of this one, which has no kernels yet.
    """

    def __init__(
        self, ranks: Collective, form: Any, why_stock: str = "", kind: type[Kernel] = Kernel
    ) -> None:
        self._form = form
        self._kind = kind
        self.stand_in: VectorAssembler | None = None
        self.kernels: list[Kernel] = []
        self.notes: list[str] = []
        self.remarks: list[str] = []
        self.stock, dofmap = form, compat.spaces(form)[0].dofmap
        self._size = (
            dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        ) * dofmap.index_map_bs
        try:
            if why_stock:
                raise Unsupported(why_stock)
            with guarded(ranks) as self._ranks:
                self._fuse()
        except Unsupported as refusal:
            self.kernels, self.stock, self.notes = [], form, [f"the whole form: {refusal}"]

    def fits(self, out: np.ndarray) -> bool:
        """Whether something is fused, and a user's array can take it.

        It cannot if the form reads it: the kernels would meet their own sums, whereas the stock
        assembler copies the coefficients first.
        """
        if self.stand_in:
            return self.stand_in.fits(out)
        is_plain = out.dtype == np.float64 and out.flags.c_contiguous and out.flags.writeable
        if not (is_plain and out.shape == (self._size,) and self.kernels):
            return False
        return not any(np.may_share_memory(out, array) for array in self._read_in_place)

    def add_to(self, out: np.ndarray) -> None:
        """Add this rank's contributions to ``out``, which has owned and ghost entries."""
        own = self.stand_in or self
        self._add(out, own.kernels, own.stock, compat.pack_constants(self._form))

    @staticmethod
    def _add(out: np.ndarray, kernels: list[Kernel], stock: Any, constants: np.ndarray) -> None:
        for kernel in kernels:
            kernel.add_to(out, constants)
        if stock is not None:
            compat.add_to_vector(out, stock, constants)

    def _fuse(self) -> None:
        fused, rest = [], []
        integrals = agreed_integrals(self._ranks, self._form)
        for integral in integrals:
            try:
                self.kernels.append(self._kind(self._ranks, self._form, integral, "vector"))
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
        self._check(fused)
        native = self._form._cpp_object
        self._read_in_place = [native.mesh.geometry.x, *(w.x.array for w in native.coefficients)]
        remarks = dict.fromkeys(remark for kernel in self.kernels for remark in kernel.remarks)
        self.remarks = (self._ranks.first("\n".join(remarks)) or "").splitlines()

    def _check(self, integrals: list[Integral]) -> None:
        ranks, form, kernels = self._ranks, self._form, self.kernels
        dofmap = form._cpp_object.function_spaces[0].dofmap
        count = max(_FEWEST_CHECKED, _CHECKED_ENTRIES // (dofmap.dof_layout.num_dofs * dofmap.bs))
        is_large = ranks.any(any(len(i.entities) > count for i in integrals))
        is_sampled = is_large and compat.can_split(form)
        if is_sampled:
            integrals = [integral.sample(count) for integral in integrals]
            kernels = [self._kind(ranks, form, integral, "vector") for integral in integrals]
        is_whole = self.stock is None and not is_sampled
        reference = form if is_whole else compat.form_of(form, integrals)
        native, out = form._cpp_object, np.zeros(self._size)
        rows = dofs_on(native.function_spaces[0], native.mesh, integrals)

        def assembled(kernels: list[Kernel], stock: Any, constants: np.ndarray) -> np.ndarray:
            out[rows] = 0.0
            self._add(out, kernels, stock, constants)
            return out[rows]

        ways = partial(assembled, [], reference), partial(assembled, kernels, None)
        require_agreement(ranks, form, integrals, *ways)
