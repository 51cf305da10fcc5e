"""The two ways to evaluate F: fused from the stock forms, or through the user's callbacks."""

import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_aa.codegen.matrix import FusedForm
from dolfinx_aa.codegen.vector import VectorAssembler
from dolfinx_aa.jit import Unsupported
from dolfinx_aa.problem.assemblers import FormJacobian, vector_assembler
from dolfinx_aa.problem.callbacks import StockForms
from dolfinx_aa.problem.constraints import NO_CONSTRAINTS, Constraints
from dolfinx_aa.problem.interception import Interception
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.lifting import Lifting


class FormResidual:
    """F from the compiled forms, for an x that meets the Dirichlet data. `lift` adds the rest.

    Attributes:
        jacobian: Assembles the Jacobian of the same forms, if it is the stock one.
        interception: Fuses the assembly in the user's Jacobian callback, if it is not.
    """

    def __init__(self, layout: Layout, forms: StockForms) -> None:
        self.layout, self._forms = layout, forms
        self._rows = NO_CONSTRAINTS.rows
        self._diagonal_kernels: list[Any] = []
        self._bcs: list[Any] | None = None
        self._bcs_by_unknown: list[list[Any]] = []
        self.jacobian: FormJacobian | None = None
        self.interception = Interception(layout)
        self.renew(is_due=False)

    def renew(self, is_due: bool = True) -> None:
        """Load whatever can be fused by now. ``is_due`` is as for `FormJacobian`."""
        self.interception.renew()
        layout, forms = self.layout, self._forms
        if (
            layout.may_compile
            and forms.jacobian
            and not (self.jacobian and self.jacobian.is_possible)
        ):
            self.jacobian = FormJacobian(layout.ranks, forms.jacobian, is_due)
        self.assemblers = [vector_assembler(layout, form) for form in forms.residual]
        self.name, self._note = _describe(self.assemblers)
        self._may_have_diagonal = layout.may_compile and not self._diagonal_kernels

    @property
    def note(self) -> str:
        """As `Result.evaluator_note`."""
        if self.jacobian and not self.jacobian.note:  # the usual case, twice in every solve
            return self._note
        return _with_refusals(self._note, [self.jacobian, *self.interception.jacobians])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.layout.load(x)
        residual = self.layout.assemble(lambda index, out: self.assemblers[index].add_to(out))
        residual[self._rows] = 0
        return residual

    @property
    def can_lift(self) -> bool:
        """Whether `lift` works, and saves anything. Collective."""
        return self.name != "stock" and self._lifting is not None

    def lift(self) -> np.ndarray:
        """What DOLFINx adds to the last residual, where its x has missed the data. Collective."""
        assert self._lifting is not None
        arrays = zip(self.layout.functions, self._values, self._local_rows, strict=True)
        misses = [rows[u.x.array[rows] != values[rows]] for u, values, rows in arrays]
        return self._lifting(self._bcs_by_unknown, misses)

    def diagonal(self, x: np.ndarray) -> np.ndarray | None:
        """The Jacobian's diagonal at x, if there are fused kernels for it. Collective."""
        layout = self.layout
        if self._may_have_diagonal:
            self._may_have_diagonal = False
            with suppress(Unsupported):
                blocks = self._forms.jacobian_diagonal
                self._diagonal_kernels = [
                    block and FusedForm(layout.ranks, block, "diagonal") for block in blocks
                ]
        if not (kernels := self._diagonal_kernels):
            return None
        layout.load(x)
        return layout.assemble(lambda index, out: kernels[index] and kernels[index].add_to(out))

    def constraints(self, bcs: list[Any] | None) -> Constraints:
        """The rows of these conditions, with their present values."""
        bcs = bcs or []
        if not same_objects(bcs, self._bcs):
            self._find_constrained(bcs)
        if not bcs:
            return self._none
        for array, conditions in zip(self._values, self._bcs_by_unknown, strict=True):
            for bc in conditions:
                bc.set(array, None, 1.0)
        values = self._values[0] if len(self._values) == 1 else self.layout.owned(self._values)
        return Constraints(self._rows, values[self._rows])

    @cached_property
    def _lifting(self) -> Lifting | None:
        with suppress(Unsupported):
            return Lifting(self.layout, self._forms.jacobian) if self._forms.jacobian else None
        return None

    def _find_constrained(self, bcs: list[Any]) -> None:
        self._bcs, self._bcs_by_unknown, masks = list(bcs), [], []
        self._values = [np.empty_like(u.x.array) for u in self.layout.functions]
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
        self._local_rows = list(map(np.flatnonzero, masks))
        self._rows = np.flatnonzero(self.layout.owned(masks))
        self._none = Constraints(self._rows, self._values[0][:0])


class CallbackResidual:
    """What is known of an F that only the user's callback can evaluate.

    Attributes:
        interception: Fuses the assembly in the callbacks.
    """

    jacobian = None

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._constraints = NO_CONSTRAINTS
        self._bcs: list[Any] | None = None
        self.interception = Interception(layout)

    @property
    def assemblers(self) -> list[VectorAssembler]:
        """Those of the linear forms that the callback has been seen to assemble."""
        return self.interception.assemblers

    @property
    def name(self) -> str:
        """As `Result.evaluator`."""
        return _describe(self.assemblers)[0]

    @property
    def note(self) -> str:
        """As `Result.evaluator_note`."""
        if assemblers := self.assemblers:
            return _with_refusals(_describe(assemblers)[1], self.interception.jacobians)
        why = self.layout.why_not_compiled or "it was not seen to reuse a compiled form"
        return f"the residual is the user's callback, and {why}"

    def renew(self) -> None:
        """Load whatever can be fused by now."""
        self.interception.renew()

    def diagonal(self, x: np.ndarray) -> None:
        """A callback's Jacobian has no kernel for it."""

    def constraints(self, bcs: list[Any] | None) -> Constraints:
        """The rows in which F was last found to be x - g, as DOLFINx writes Dirichlet rows."""
        return self._constraints

    def knows_constraints(self, bcs: list[Any] | None) -> bool:
        """Whether those still hold."""
        return bcs is not None and same_objects(bcs, self._bcs)

    def find_constraints(
        self, bcs: list[Any] | None, shift: np.ndarray, change: np.ndarray
    ) -> None:
        """Take the rows in which a random ``shift`` of x gave the same ``change`` of F."""
        tolerance = self.layout.eps**0.4
        is_identity = np.abs(change - shift) < tolerance * np.abs(shift)
        self._constraints = Constraints(np.flatnonzero(is_identity))
        self._bcs = None if bcs is None else list(bcs)


def same_objects(left: list[Any], right: list[Any] | None) -> bool:
    """Whether two lists hold the very same objects."""
    return right is not None and len(left) == len(right) and all(map(operator.is_, left, right))


def _describe(assemblers: list[VectorAssembler]) -> tuple[str, str]:
    notes = [note for each in assemblers for note in each.notes]
    remarks = dict.fromkeys(remark for each in assemblers for remark in each.remarks)
    some_fused = any(each.kernels for each in assemblers)
    name = ("mixed" if notes else "fused") if some_fused else "stock"
    return name, "; ".join([*notes, *remarks])


def _with_refusals(note: str, jacobians: Sequence[FormJacobian | None]) -> str:
    """A note on the residual, and then the causes that only the Jacobian has."""
    causes = dict.fromkeys(each.note for each in jacobians if each and each.note not in note)
    return "; ".join(filter(None, [note, *(f"the Jacobian: {cause}" for cause in causes)]))


def _native(space: Any) -> Any:
    return getattr(space, "_cpp_object", space)
