"""A problem's evaluator, with the schedule that says when its kernels are compiled."""

from typing import Any

from dolfinx_aa import explanation
from dolfinx_aa.jit.schedule import Schedule
from dolfinx_aa.options import Options
from dolfinx_aa.policy.costs import stock_step_seconds
from dolfinx_aa.problem.assemblers import is_set_up
from dolfinx_aa.problem.callbacks import Callbacks
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual
from dolfinx_aa.tuning import Tuning


class Scheduled:
    """Lasts from one solve to the next, while `identity_of` stays the same. All is collective.

    Attributes:
        schedule: Whatever may ask for compiled code must run in its block.
        evaluator: Has the kernels that could be had so far.
    """

    def __init__(
        self, layout: Layout, callbacks: Callbacks, options: Options, tuning: Tuning
    ) -> None:
        ranks, forms = layout.ranks, callbacks.forms
        self._is_fused = options.fused
        self.schedule = Schedule(
            ranks, tuning.compilation, options.reproducible, _signature(callbacks)
        )
        is_known = not ranks.any(not (forms and all(map(is_set_up, forms.residual))))
        step_seconds = stock_step_seconds(layout, callbacks)
        self.schedule.expect(step_seconds, tuning.newton.usual_steps, is_known)
        layout.renew(self._why_not_compiled())
        with self.schedule:
            self.evaluator = FormResidual(layout, forms) if forms else CallbackResidual(layout)

    def renew(self) -> bool:
        """Load what has been compiled since the last call. Return whether that was due."""
        if not self.schedule.is_due():
            return False
        self.evaluator.layout.renew(self._why_not_compiled())
        self.evaluator.renew()
        return True

    def _why_not_compiled(self) -> str:
        if not self._is_fused:
            return "fused=False was given"
        return "" if self.schedule.may_load else f"it is {explanation.WAITING}"


def identity_of(callbacks: Callbacks, options: Options) -> list[Any]:
    """The objects that a solver's parts are built from."""
    identity = [options, *callbacks.functions]
    if forms := callbacks.forms:
        identity += forms.residual
        for row in forms.jacobian or ():
            identity += row
    return identity


def _signature(callbacks: Callbacks) -> str:
    """What tells this problem's forms from others in any run: FFCx's names for their modules."""
    forms = callbacks.forms.residual if callbacks.forms else []
    names = (getattr(getattr(form, "module", None), "__name__", "") for form in forms)
    return " ".join(names).strip()
