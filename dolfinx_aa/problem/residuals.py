"""The two ways to evaluate F: fused from the stock forms, or through the user's callbacks."""

import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.jit import schedule
from dolfinx_aa.problem.callbacks import StockForms
from dolfinx_aa.problem.jacobian import FormJacobian
from dolfinx_aa.problem.layout import Layout

_assemblers: WeakKeyDictionary[Any, VectorAssembler] = WeakKeyDictionary()


class FormResidual:
    """F from the compiled forms, for an x that meets the Dirichlet data. Nothing is lifted.

    Attributes:
        constrained: The owned Dirichlet entries, where F is zero.
        jacobian: Assembles the Jacobian of the same forms, if it is the stock one.
    """

    def __init__(self, layout: Layout, forms: StockForms) -> None:
        self.layout, self._forms = layout, forms
        self.constrained = np.zeros(0, np.intp)
        self._bcs: list[Any] | None = None
        self._bcs_by_unknown: list[list[Any]] = []
        self.jacobian: FormJacobian | None = None
        self.renew()

    def renew(self) -> None:
        """Take up whatever can be fused by now."""
        layout, forms = self.layout, self._forms
        if (
            layout.may_compile
            and forms.jacobian
            and not (self.jacobian and self.jacobian.is_possible)
        ):
            self.jacobian = FormJacobian(layout.ranks, forms.jacobian)
        self.assemblers = [_assembler(layout, form) for form in forms.residual]
        notes = [note for each in self.assemblers for note in each.notes]
        remarks = dict.fromkeys(remark for each in self.assemblers for remark in each.remarks)
        self.note = "; ".join([*notes, *remarks])
        some_fused = any(each.kernels for each in self.assemblers)
        self.name = ("mixed" if notes else "fused") if some_fused else "stock"

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.layout.load(x)
        residual = self.layout.assemble(lambda index, out: self.assemblers[index].add_to(out))
        residual[self.constrained] = 0
        return residual

    def dirichlet_values(self, bcs: list[Any]) -> np.ndarray:
        """Update `constrained`, and return the values that those entries must take."""
        layout = self.layout
        if not same_objects(bcs, self._bcs):
            self._find_constrained(bcs)
        values = [np.empty_like(u.x.array) for u in layout.functions]
        for array, conditions in zip(values, self._bcs_by_unknown, strict=True):
            for bc in conditions:
                bc.set(array, None, 1.0)
        return layout.owned(values)[self.constrained]

    def _find_constrained(self, bcs: list[Any]) -> None:
        self._bcs, self._bcs_by_unknown, masks = list(bcs), [], []
        for u in self.layout.functions:
            space = u.function_space._cpp_object
            # DOLFINx sorts conditions by space only if there are several unknowns.
            alone = len(self.layout.functions) == 1
            own = [bc for bc in bcs if alone or space.contains(_native(bc.function_space))]
            mask = np.zeros(u.x.array.size, bool)
            for bc in own:
                mask[bc.dof_indices()[0]] = True
            self._bcs_by_unknown.append(own)
            masks.append(mask)
        self.constrained = np.flatnonzero(self.layout.owned(masks))


class CallbackResidual:
    """What is known of an F that only the user's callback can evaluate.

    Attributes:
        constrained: Entries in which F was found to be x - g, as DOLFINx writes Dirichlet rows.
    """

    name = "stock"
    note = "the residual is the user's callback"
    jacobian = None

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.constrained = np.zeros(0, np.intp)
        self._bcs: list[Any] | None = None

    def renew(self) -> None:
        """Nothing here is compiled."""

    def knows_constraints(self, bcs: list[Any] | None) -> bool:
        """Whether `constrained` still holds."""
        return bcs is not None and same_objects(bcs, self._bcs)

    def find_constraints(
        self, bcs: list[Any] | None, shift: np.ndarray, change: np.ndarray
    ) -> None:
        """Take the rows in which a random ``shift`` of x gave the same ``change`` of F."""
        tolerance = self.layout.eps**0.4
        self.constrained = np.flatnonzero(np.abs(change - shift) < tolerance * np.abs(shift))
        self._bcs = None if bcs is None else list(bcs)


def same_objects(left: list[Any], right: list[Any] | None) -> bool:
    """Whether two lists hold the very same objects."""
    return right is not None and list(map(id, left)) == list(map(id, right))


def _native(space: Any) -> Any:
    return getattr(space, "_cpp_object", space)


def _assembler(layout: Layout, form: Any) -> VectorAssembler:
    if not layout.may_compile:
        return VectorAssembler(layout.ranks, form, enabled=False)
    # Kept with the form, so that a new solver at every step does not check the kernel again.
    if not layout.ranks.any(form not in _assemblers):
        return _assemblers[form]
    waiting = schedule.active()
    refusals = waiting and waiting.refusals
    assembler = VectorAssembler(layout.ranks, copy.copy(form))
    if refusals == (waiting and waiting.refusals):
        _assemblers[form] = assembler
    return assembler
