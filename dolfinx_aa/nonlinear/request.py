"""What the script asks of one solve."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_aa.nonlinear.checks.tolerances import Norms, Tolerances
from dolfinx_aa.result import Reason


class Status(NamedTuple):
    """One iterate, as a user's monitor or convergence test sees it.

    Attributes:
        norms: Its iteration and norms.
        x: The iterate.
        residual: F(x).
        step: The step that led to it, or None at the start.
    """

    norms: Norms
    x: np.ndarray
    residual: np.ndarray
    step: np.ndarray | None


LineSearch = Callable[
    [Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray, np.ndarray], np.ndarray | Reason
]
"""Given F, x, F(x) and Newton's step, returns the next x, or why Newton ends without one."""


class Request(NamedTuple):
    """Limits, tolerances and hooks.

    Attributes:
        max_it: Limit on Newton's iterations.
        tolerances: Of its convergence test.
        linear_failures: The failed linear solves at which it does.
        damping: Factor on Newton's steps, and on the plain steps of a pinned operator.
        test: Replaces the tolerances: returns a reason to stop, or None.
        monitor: Told of each sub-iteration, and may give a reason to stop.
        line_search: Newton's, if it takes other than full steps.
        full_step_below: It is sure to take a full step that scales ‖F‖ by less than this,
        longest_step: and is no longer than this.
        is_watched: Whether the monitor may look at vectors, and not only at norms.
        raises: Whether a failure is an error.
        is_predictable: Whether Newton takes plain steps once it is near a root. If it does not,
            only its own iteration gives its count.
        update: Given an iterate and the proposed next one, returns the one to take.
    """

    max_it: int
    tolerances: Tolerances
    linear_failures: float = math.inf
    damping: float = 1.0
    test: Callable[[Status], Reason | None] | None = None
    monitor: Callable[[Status], Reason | None] | None = None
    line_search: LineSearch | None = None
    full_step_below: float = math.inf
    longest_step: float = math.inf
    is_watched: bool = False
    raises: bool = True
    is_predictable: bool = True
    update: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def verdict(self, status: Status) -> Reason | None:
        """The user's test if there is one, and else Newton's."""
        return self.test(status) if self.test else self.tolerances.verdict(status.norms)
