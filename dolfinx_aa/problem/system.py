"""F(u) = 0 behind one interface, whichever way it came in, with the work done on it counted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.problem.host import Host, read
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.residuals import CallbackResidual, FormResidual

_ROUNDING_ULPS = 16


class Iterate(NamedTuple):
    """A point that meets the Dirichlet data, and its residual. Neither array is ever changed.

    Attributes:
        x: The point.
        residual: F(x).
        origin: If set, the incoming u, which missed the Dirichlet data. ``residual`` is then
            linearised about it, as Newton's lifting does, and proves nothing about x.
    """

    x: np.ndarray
    residual: np.ndarray
    origin: np.ndarray | None = None


@dataclass
class Tally:
    """Work done in one solve."""

    form_evaluations: int = 0  # the host counts the user's callbacks
    jacobian_assemblies: int = 0
    linear_iterations: int = 0
    residual_seconds: float = 0.0
    operator_seconds: float = 0.0


class System:
    """Evaluates and probes the residual.

    Attributes:
        host: The way in; set only while a solve runs, so that it can be freed afterwards.
        may_compile: Whether the user allows code of our own to be compiled.
    """

    def __init__(self, ranks: Collective, host: Host, fused: bool) -> None:
        self.ranks, self.host, self.tally = ranks, host, Tally()
        self.may_compile, values = fused, read(host.vector)
        self.layout = Layout(ranks, host.functions, values.size, values.dtype, fused)
        self.evaluator: FormResidual | CallbackResidual
        if host.forms is None:
            self.evaluator = CallbackResidual(self.layout, "the residual is the user's callback")
        else:
            self.evaluator = FormResidual(self.layout, host.forms.residual, fused)

    @property
    def constrained(self) -> np.ndarray:
        """The owned Dirichlet entries."""
        return self.evaluator.constrained

    @property
    def communication_seconds(self) -> float:
        """Time in exchanges and reductions so far."""
        return self.ranks.seconds + self.layout.seconds

    def evaluate(self, x: np.ndarray) -> Iterate:
        """F(x)."""
        self.tally.form_evaluations += isinstance(self.evaluator, FormResidual)
        start = perf_counter() - self.communication_seconds
        residual = self.evaluator(self.host, x)
        self.tally.residual_seconds += perf_counter() - self.communication_seconds - start
        return Iterate(x, residual)

    def start_from(self, incoming: np.ndarray) -> tuple[Iterate, float]:
        """Impose the Dirichlet data on the incoming u; also return the norm Newton would see."""
        if isinstance(self.evaluator, FormResidual):
            assert self.host.forms is not None
            values = self.evaluator.dirichlet_values(self.host.forms.bcs)
            residual = self.evaluate(incoming).residual
        else:
            residual = self.evaluate(incoming).residual
            if not self.evaluator.knows_constraints(self.host.bcs):
                shift = self._random(1, 2) * self.nudges(incoming)[self.layout.labels]
                shift = (incoming + shift).astype(incoming.dtype) - incoming
                change = self.evaluate(incoming + shift).residual - residual
                self.evaluator.find_constraints(self.host.bcs, shift, change)
            values = incoming[self.constrained] - residual[self.constrained]
            residual[self.constrained] = 0

        miss = self.ranks.norm(values - incoming[self.constrained])
        if miss == 0:
            return Iterate(incoming, residual), self.ranks.norm(residual)
        x = incoming.copy()
        x[self.constrained] = values
        if isinstance(self.evaluator, FormResidual):
            residual = self._lifted(incoming, residual, x, miss)
        return Iterate(x, residual, incoming), float(np.hypot(self.ranks.norm(residual), miss))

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

    def random_signs(self) -> np.ndarray:
        """±1 in the free entries, the same in every run."""
        signs = np.sign(self._random(-1, 1))
        signs[self.constrained] = 0
        return signs

    def is_rounding_error(self, point: Iterate) -> bool:
        """Whether, in every field, changing the last bits of x changes F by more than is left."""
        change = self.response(
            point, point.x * self.random_signs(), _ROUNDING_ULPS * self.layout.eps
        )
        left, noise = self.layout.norms(point.residual, change)
        return bool(np.all(left <= _ROUNDING_ULPS * self.layout.eps * noise))

    def linearise(self, point: Iterate) -> Any:
        """Assemble the user's Jacobian at a point."""
        self.tally.jacobian_assemblies += 1
        return self.host.linearise(point.x if point.origin is None else point.origin)

    @contextmanager
    def timing_operator(self) -> Iterator[None]:
        """Book the time in this block, less its residuals and messages, to the operator."""

        def clock() -> float:
            return perf_counter() - self.communication_seconds - self.tally.residual_seconds

        start = clock()
        try:
            yield
        finally:
            self.tally.operator_seconds += clock() - start

    def _random(self, low: float, high: float) -> np.ndarray:
        return np.random.default_rng(self.ranks.rank).uniform(low, high, self.layout.size)

    def _lifted(
        self, incoming: np.ndarray, residual: np.ndarray, x: np.ndarray, miss: float
    ) -> np.ndarray:
        """F + J·(x - incoming). Jumping straight to x could invert cells at the boundary."""
        size = self.ranks.norm(x[self.constrained])
        fraction = min(1.0, self.layout.eps**0.5 * max(size / miss, 1.0))
        return residual + self.response(Iterate(incoming, residual), x - incoming, fraction)
