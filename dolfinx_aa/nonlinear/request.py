"""What the script asks of one solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_aa.result import Reason


class Status(NamedTuple):
    """One iterate, as a user's monitor or convergence test sees it.

    Attributes:
        iteration: Sub-iterations so far.
        linearisations: What Newton's iteration count stands for.
        x: The iterate.
        residual: F(x).
        residual_norm: ‖F(x)‖.
        solution_norm: ‖x‖.
        step: A vector along the next step, or None before there is one.
        error: The estimated distance to the solution, which stands in for the increment.
    """

    iteration: int
    linearisations: int
    x: np.ndarray
    residual: np.ndarray
    residual_norm: float
    solution_norm: float
    step: np.ndarray | None
    error: float


@dataclass(frozen=True)
class Request:
    """Tolerances and hooks. Meeting any one tolerance is enough; zero switches one off.

    Attributes:
        max_it: Limit on linearisations.
        residual_atol: On ‖F‖.
        residual_rtol: On ‖F‖, relative to that of the incoming u.
        step_atol: On the remaining error.
        step_rtol: On the remaining error, relative to the distance moved.
        step_stol: On the remaining error, relative to ‖u‖.
        residual_per_step: On ‖F‖, relative to the distance moved. This is `NewtonSolver`'s
            reading of rtol; it is honoured once rounding error bars the others.
        damping: Factor on each plain step.
        must_iterate: Whether a small residual of the incoming u is not enough.
        test: Replaces the tolerances: returns a reason to stop, or None.
        monitor: Told of each iterate.
        update: Given an iterate and the proposed next one, returns the one to take.
    """

    max_it: int
    residual_atol: float = 0.0
    residual_rtol: float = 0.0
    step_atol: float = 0.0
    step_rtol: float = 0.0
    step_stol: float = 0.0
    residual_per_step: float = 0.0
    damping: float = 1.0
    must_iterate: bool = False
    test: Callable[[Status], Reason | None] | None = None
    monitor: Callable[[Status], None] | None = None
    update: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
