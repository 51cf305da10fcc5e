"""Newton's plain steps on a small problem with nothing compiled, in as little Python as may be."""

import math
from itertools import pairwise

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.compiled import Solved, has_run_off, is_plain
from dolfinx_aa.nonlinear.request import Norms, Request
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.preconditioners.jacobian import UserJacobian
from dolfinx_aa.problem.problem import Iterate, Problem


class PlainNewton:
    """As `CompiledNewton`, by the user's direct solver. It follows a solve of plain steps."""

    def __init__(self) -> None:
        self._is_ready = False

    def prepare(self, problem: Problem, request: Request, norms: list[float]) -> None:
        """After a solve in which Newton's steps converged through these values of ‖F‖."""
        self._is_ready = (
            problem.layout.global_size <= tuning.PLAIN_UNKNOWNS
            and len(norms) <= tuning.PLAIN_STEPS
            and all(after < request.full_step_below * before for before, after in pairwise(norms))
        )

    def solve(
        self, problem: Problem, request: Request, users: UserJacobian, x: np.ndarray, limit: int
    ) -> tuple[Iterate, Solved] | None:
        """The start and the unpolished end. None unless ``limit`` steps meet the script's test."""
        is_ready, self._is_ready = self._is_ready, False
        data, norm_of = problem.dirichlet_values, problem.ranks.norm
        if data is None or not (is_ready and problem.callbacks.is_direct and is_plain(request)):
            return None
        point = start = problem.as_newton_sees(x)
        norms = [norm_of(start.newton_residual)]
        step, at = 0 * x, Norms(0, norms[0], 0.0, 0.0, norms[0], 0.0)
        while not (reason := request.by_tolerances(at)):
            if at.iteration >= min(request.max_it, limit) or not 0 < at.residual < math.inf:
                return None
            try:
                step = users.newton_step(problem, point)
            except Breakdown:
                return None
            x = x + step
            x[problem.constrained] = data
            point = problem.evaluate(x)
            norm, taken = norm_of(point.residual), norm_of(step)
            if not (norm < request.full_step_below * at.residual and taken < request.longest_step):
                return None
            norms.append(norm)
            at = Norms(at.iteration + 1, norm, taken, norm_of(x), norms[0], at.first_step or taken)
        if not reason.converged or has_run_off(norms, norm_of(start.x), at.solution):
            return None
        self._is_ready = True
        return start, Solved(reason, at.iteration, x, point.newton_residual, step, norms)
