"""F(u) = 0 for the length of one solve, whichever way it came in, with the work on it counted."""

import math
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa import compat
from dolfinx_aa.problem.callbacks import Callbacks
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual


class Iterate(NamedTuple):
    """A point that meets the Dirichlet data, and its residual. No array is ever changed.

    Attributes:
        x: The point.
        residual: F(x).
        origin: If set, Newton's own iterate, which differs from x in missing the Dirichlet data.
            ``residual`` is then lifted, that is linearised about it, and proves nothing about x.
    """

    x: np.ndarray
    residual: np.ndarray
    origin: np.ndarray | None = None

    @property
    def newton_x(self) -> np.ndarray:
        """The iterate as Newton holds it."""
        return self.x if self.origin is None else self.origin

    @property
    def newton_residual(self) -> np.ndarray:
        """The residual as Newton sees it, with the miss in the Dirichlet rows."""
        return self.residual if self.origin is None else self.residual + (self.origin - self.x)


@dataclass
class Tally:
    """Work done in one solve."""

    form_evaluations: int = 0  # the callbacks count their own
    jacobian_assemblies: int = 0
    linear_iterations: int = 0
    residual_seconds: float = 0.0
    operator_seconds: float = 0.0
    timed_assemblies: int = 0  # those into the user's matrix
    assembly_seconds: float = 0.0  # part of the operator's


class _OperatorTimer:
    """Books the time in a block, less its residuals and messages, to the operator."""

    def __init__(self, tally: Tally, layout: Layout) -> None:
        self._tally, self._layout = tally, layout

    def __enter__(self) -> None:
        self._start = self._clock()

    def __exit__(self, *_: object) -> None:
        self._tally.operator_seconds += self._clock() - self._start

    def _clock(self) -> float:
        layout = self._layout
        return perf_counter() - layout.ranks.seconds - layout.seconds - self._tally.residual_seconds


class Problem:
    """Evaluates and probes the residual. Nothing that outlasts the solve may keep it.

    Args:
        callbacks: The user's.
        evaluator: What evaluates F. It lasts between solves.
        reads_clock: Whether choices may depend on timings.

    Attributes:
        dirichlet_values: Those of the `constrained` entries, unless only a callback knows them.
    """

    def __init__(
        self, callbacks: Callbacks, evaluator: FormResidual | CallbackResidual, reads_clock: bool
    ) -> None:
        self.reads_clock = reads_clock
        self.callbacks, self.evaluator, self.tally = callbacks, evaluator, Tally()
        self.layout, self.ranks = evaluator.layout, evaluator.layout.ranks
        self._is_stock = False
        self._jacobian: tuple[np.ndarray | None, Any] = None, None
        self.dirichlet_values: np.ndarray | None = None
        if isinstance(evaluator, FormResidual):
            assert callbacks.forms is not None
            self.dirichlet_values = evaluator.dirichlet_values(callbacks.forms.bcs)

    @property
    def constrained(self) -> np.ndarray:
        """The owned Dirichlet entries."""
        return self.evaluator.constrained

    @property
    def communication_seconds(self) -> float:
        """Time in exchanges and reductions so far."""
        return self.ranks.seconds + self.layout.seconds

    def evaluate(self, x: np.ndarray, stock: bool = False) -> Iterate:
        """F(x), by the user's own callback if ``stock``."""
        return Iterate(x, self._residual(x, stock))

    def start_from(self, incoming: np.ndarray, find_constraints: bool) -> Iterate:
        """The incoming u as an iterate. Its lifting may be only a finite difference."""
        residual = self._residual(incoming)
        evaluator, bcs = self.evaluator, self.callbacks.bcs
        if isinstance(evaluator, CallbackResidual):
            if find_constraints and self.ranks.any(not evaluator.knows_constraints(bcs)):
                shift = (1.5 + self.random() / 2) * self.nudges(incoming)[self.layout.labels]
                shift = (incoming + shift).astype(incoming.dtype) - incoming
                evaluator.find_constraints(bcs, shift, self._residual(incoming + shift) - residual)
            return self._imposed(incoming, residual)

        point = self._imposed(incoming, residual)
        if point.origin is None:
            return point
        # Jumping straight to the new data could invert cells at the boundary.
        jump = point.x - incoming
        ratio = self.ranks.norm(point.x[self.constrained]) / self.ranks.norm(jump)
        fraction = min(1.0, self.layout.eps**0.5 * max(ratio, 1.0))
        lifting = self.response(Iterate(incoming, residual), jump, fraction)
        return point._replace(residual=residual + lifting)

    def as_newton_sees(self, x: np.ndarray, stock: bool = False) -> Iterate:
        """Any x as an iterate. Only the stock assembler can lift exactly."""
        if self.dirichlet_values is not None and not stock:
            stock = self.ranks.any(self._misses_data(x))
            if not stock:
                return Iterate(x, self._residual(x))
        return self._imposed(x, self._residual(x, stock))

    def checked(self, point: Iterate) -> tuple[Iterate, float]:
        """The point and ‖F‖ as Newton sees it. The stock assembler has the last word on a NaN."""
        norm = self.ranks.norm(point.newton_residual)
        if not math.isfinite(norm) and self.evaluator.name != "stock":
            point = self.as_newton_sees(point.newton_x, stock=True)
            norm = self.ranks.norm(point.newton_residual)
        return point, norm

    def fall_back_to_stock(self) -> bool:
        """Use the stock assembler for the rest of the solve. False if it is in use already."""
        was_fused, self._is_stock = not self._is_stock and self.evaluator.name != "stock", True
        self._jacobian = None, None
        return was_fused

    def exact(self, point: Iterate) -> Iterate:
        """The same point with a residual that was really evaluated there."""
        return point if point.origin is None else self.evaluate(point.x)

    def nudges(self, x: np.ndarray) -> np.ndarray:
        """For each field, a shift of its entries that suits a finite difference."""
        typical = self.layout.norms(x)[0] / np.sqrt(max(self.layout.global_size, 1))
        return self.layout.eps**0.4 * np.where(typical > 0, typical, 0.01)

    def response(self, point: Iterate, direction: np.ndarray, nudge: float) -> np.ndarray:
        """The Jacobian at an exact point times ``direction``, by a finite difference."""
        shifted = (point.x + nudge * direction).astype(point.x.dtype, copy=False)
        return (self.evaluate(shifted).residual - point.residual) / nudge

    def random(self, seed: int = 0) -> np.ndarray:
        """Uniform in (-1, 1), and the same in every run."""
        return np.random.default_rng([seed, self.ranks.rank]).uniform(-1, 1, self.layout.size)

    def random_signs(self) -> np.ndarray:
        """±1 in the free entries."""
        signs = np.sign(self.random())
        signs[self.constrained] = 0
        return signs

    def jacobian(self, point: Iterate) -> Any:
        """The user's Jacobian at a point, assembled unless it already is."""
        x, callbacks = point.newton_x, self.callbacks
        if self._jacobian[0] is not x:
            self.bring_user_state_to(x)
            began, arguments = perf_counter(), (x, partial(self._fill, x))
            if callbacks.can_fill or self._is_stock or not self.layout.may_compile:
                matrix = callbacks.jacobian(*arguments)
            else:
                matrix = self.evaluator.interception.jacobian(callbacks.jacobian, *arguments)
            self.tally.jacobian_assemblies += 1
            self.tally.timed_assemblies += 1
            self.tally.assembly_seconds += perf_counter() - began
            self._jacobian = x, matrix
        return self._jacobian[1]

    def bring_user_state_to(self, x: np.ndarray) -> None:
        """Make the last call of the user's residual one at x."""
        if self.callbacks.lags_behind(x):
            self._residual(x)

    def timing_operator(self) -> _OperatorTimer:
        """A context whose time, less its residuals and messages, goes to the operator."""
        return _OperatorTimer(self.tally, self.layout)

    def _misses_data(self, x: np.ndarray) -> bool:
        values = self.dirichlet_values
        assert values is not None
        return values.size > 0 and bool(np.count_nonzero(x[self.constrained] != values))

    def _fill(self, x: np.ndarray, matrix: Any) -> bool:
        fused, forms = self.evaluator.jacobian, self.callbacks.forms
        assert forms is not None and forms.jacobian is not None
        self.layout.load(x)
        if fused is not None and not self._is_stock and fused.assemble(matrix, forms.bcs):
            return True
        is_alone = len(forms.jacobian) == 1 and len(forms.jacobian[0]) == 1
        return is_alone and compat.fill_jacobian(matrix, forms.jacobian[0][0], forms.bcs)

    def _residual(self, x: np.ndarray, stock: bool = False) -> np.ndarray:
        start = perf_counter() - self.communication_seconds
        if isinstance(self.evaluator, FormResidual) and not (stock or self._is_stock):
            self.tally.form_evaluations += 1
            residual = self.evaluator(x)
        elif stock or self._is_stock or not self.layout.may_compile:
            residual = self.callbacks.residual(x)
        else:
            residual = self.evaluator.interception.residual(self.callbacks.residual, x)
        self.tally.residual_seconds += perf_counter() - self.communication_seconds - start
        return residual

    def _imposed(self, x: np.ndarray, residual: np.ndarray) -> Iterate:
        """Move the Dirichlet rows' miss out of the residual and into the point."""
        constrained, values = self.constrained, self.dirichlet_values
        if values is None:  # the data are then known only to rounding error
            values, slack = x[constrained] - residual[constrained], 4 * self.layout.eps
            misses = bool((np.abs(values - x[constrained]) > slack * np.abs(values)).any())
        else:
            misses = self._misses_data(x)
        if not self.ranks.any(misses):
            return Iterate(x, residual)
        imposed = x.copy()
        imposed[constrained], residual[constrained] = values, 0
        return Iterate(imposed, residual, x)
