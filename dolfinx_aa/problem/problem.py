"""F(u) = 0 for the length of one solve, whichever way it came in, with the work on it counted."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_aa import compat, noise
from dolfinx_aa.problem.callbacks import Callbacks
from dolfinx_aa.problem.constraints import NO_CONSTRAINTS, Iterate
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual
from dolfinx_aa.tuning import Tuning


@dataclass
class Tally:
    """Work done in one solve."""

    residual_evaluations: int = 0
    jacobian_assemblies: int = 0
    linear_iterations: int = 0
    residual_seconds: float = 0.0
    operator_seconds: float = 0.0
    jacobian_calls: int = 0  # the assemblies into the user's matrix
    jacobian_seconds: float = 0.0  # in those; part of the operator's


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
        tuning: The thresholds of the solve.

    Attributes:
        constraints: The Dirichlet rows. Those of a callback are found by `start_from`.
    """

    def __init__(
        self, callbacks: Callbacks, evaluator: FormResidual | CallbackResidual, tuning: Tuning
    ) -> None:
        self.callbacks = callbacks
        self.evaluator = evaluator
        self.tuning = tuning
        self.layout = evaluator.layout
        self.ranks = evaluator.layout.ranks
        self.tally = Tally()
        self.constraints = evaluator.constraints(callbacks.bcs)
        self._is_stock = False
        self._assembled_at: np.ndarray | None = None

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
            if not find_constraints:
                self.constraints = NO_CONSTRAINTS
            elif self.ranks.any(not evaluator.knows_constraints(bcs)):
                shift = (1.5 + self.random() / 2) * self.nudges(incoming)[self.layout.labels]
                shift = (incoming + shift).astype(incoming.dtype) - incoming
                evaluator.find_constraints(bcs, shift, self._residual(incoming + shift) - residual)
                self.constraints = evaluator.constraints(bcs)
            return self.constraints.impose(self.ranks, incoming, residual)

        point = self.constraints.impose(self.ranks, incoming, residual)
        if point.origin is None:
            return point
        # Jumping straight to the new data could invert cells at the boundary.
        jump = point.x - incoming
        ratio = self.ranks.norm(point.x[self.constraints.rows]) / self.ranks.norm(jump)
        fraction = min(1.0, self.layout.eps**0.5 * max(ratio, 1.0))
        lifting = self.response(Iterate(incoming, residual), jump, fraction)
        return point._replace(residual=residual + lifting)

    def as_newton_sees(self, x: np.ndarray, stock: bool = False) -> Iterate:
        """Any x as an iterate, lifted exactly."""
        evaluator, constraints = self.evaluator, self.constraints
        if stock or not isinstance(evaluator, FormResidual):
            return constraints.impose(self.ranks, x, self._residual(x, stock))
        if not self.ranks.any(constraints.are_missed_by(x)):
            return Iterate(x, self._residual(x))
        if self._is_stock or not evaluator.can_lift:
            return constraints.impose(self.ranks, x, self._residual(x, stock=True))
        return constraints.impose(self.ranks, x, self._residual(x) + evaluator.lift())

    def checked(self, point: Iterate) -> tuple[Iterate, float]:
        """The point and ‖F‖ as Newton sees it. The stock assembler has the last word on a NaN."""
        norm = self.ranks.norm(point.newton_residual)
        if not math.isfinite(norm) and self.evaluator.name != "stock":
            point = self.as_newton_sees(point.newton_x, stock=True)
            norm = self.ranks.norm(point.newton_residual)
        return point, norm

    def fall_back_to_stock(self) -> bool:
        """Use the stock assembler for the rest of the solve. False if it is in use already."""
        was_fused = not self._is_stock and self.evaluator.name != "stock"
        self._is_stock = True
        self._assembled_at = None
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
        return _random(seed, self.ranks.rank, self.layout.size).astype(float)

    def random_signs(self) -> np.ndarray:
        """±1 in the free entries."""
        return self.constraints.fill(np.sign(self.random()))

    def has_jacobian_at(self, x: np.ndarray) -> bool:
        """Whether the user's matrix holds the Jacobian at x."""
        return self._assembled_at is x

    def assemble_jacobian(self, x: np.ndarray) -> Any:
        """The user's matrix, with the Jacobian at x in it."""
        callbacks = self.callbacks
        if self.has_jacobian_at(x):
            return callbacks.matrix
        self.bring_user_state_to(x)
        began = perf_counter()
        self._assembled_at = None
        fill = partial(self._fill, x)
        version = callbacks.matrix.stateGet() if callbacks.can_fill and callbacks.matrix else None
        try:
            if callbacks.can_fill or self._is_stock or not self.layout.may_compile:
                callbacks.jacobian(x, fill)
            else:
                self.evaluator.interception.jacobian(callbacks.jacobian, x, fill)
        except BaseException:
            if callbacks.matrix:  # on several ranks, all have raised
                with suppress(PETSc.Error):  # PETSc cannot even zero one that is half made
                    callbacks.matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
            raise
        self._assembled_at = x
        if version is None or version != callbacks.matrix.stateGet():  # else it was there already
            self.tally.jacobian_assemblies += 1
        self.tally.jacobian_calls += 1
        self.tally.jacobian_seconds += perf_counter() - began
        return callbacks.matrix

    def bring_user_state_to(self, x: np.ndarray) -> None:
        """Make the last call of the user's residual one at x."""
        if self.callbacks.lags_behind(x):
            self._residual(x)

    def timing_operator(self) -> _OperatorTimer:
        """A context whose time, less its residuals and messages, goes to the operator."""
        return _OperatorTimer(self.tally, self.layout)

    def _fill(self, x: np.ndarray, matrix: Any) -> bool:
        fused, forms = self.evaluator.jacobian, self.callbacks.forms
        assert forms is not None and forms.jacobian is not None
        self.layout.load(x)
        if fused is not None and not self._is_stock and fused.assemble(matrix, forms.bcs):
            return True
        is_alone = len(forms.jacobian) == 1 and len(forms.jacobian[0]) == 1
        return is_alone and compat.fill_jacobian(matrix, forms.jacobian[0][0], forms.bcs)

    def _residual(self, x: np.ndarray, stock: bool = False) -> np.ndarray:
        self.tally.residual_evaluations += 1
        start = perf_counter() - self.communication_seconds
        if isinstance(self.evaluator, FormResidual) and not (stock or self._is_stock):
            residual = self.evaluator(x)
        elif stock or self._is_stock or not self.layout.may_compile:
            residual = self.callbacks.residual(x)
        else:
            residual = self.evaluator.interception.residual(self.callbacks.residual, x)
        self.tally.residual_seconds += perf_counter() - self.communication_seconds - start
        return residual


@lru_cache(maxsize=4)
def _random(seed: int, rank: int, size: int) -> np.ndarray:
    """Most solves ask for the same numbers, and drawing them takes as long as a residual."""
    return noise.uniform(seed << 32 | rank, size, -1, 1).astype(np.float32)
