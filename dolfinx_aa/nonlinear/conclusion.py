"""Turns an accurate iterate into Newton's verdict and count, if it is Newton's root."""

from typing import NamedTuple

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.nonlinear.accelerated import Ending
from dolfinx_aa.nonlinear.curvature import Curvature, Landing
from dolfinx_aa.nonlinear.newton import NewtonPath
from dolfinx_aa.nonlinear.request import Norms, Status
from dolfinx_aa.nonlinear.state import Solve
from dolfinx_aa.preconditioners.base import Breakdown
from dolfinx_aa.problem.problem import Iterate
from dolfinx_aa.result import Reason


class Outcome(NamedTuple):
    """How a solve ended, where, and after how many iterations of Newton's."""

    reason: Reason
    point: Iterate
    iterations: int


def conclude(
    solve: Solve, path: NewtonPath, end: Ending, carried: Landing | None
) -> tuple[Outcome | None, float | None]:
    """The outcome, or None if Newton must go on; and the curvature at the incoming u, if found."""
    request, memory = solve.request, solve.memory
    can_go_on = memory.selector.has_jacobian
    assert memory.selector.current is not None
    size = solve.problem.ranks.norm(end.point.x)
    if path.has_run_off(end.norm, size):
        return None if can_go_on else Outcome(Reason.DIVERGED, end.point, 1), None
    if path.accepted:
        bound = max(path.norms.residual, request.residual_tolerance(path.norms.first_residual))
        is_better = end.norm <= tuning.WITHIN_LUCK * bound
        return Outcome(path.accepted, end.point, path.count) if is_better else None, None
    try:
        curvature = Curvature(
            solve.problem,
            memory.selector.current,
            memory.window.accelerator(),
            path.point,
            end.point,
            end.floors,
            end.noise,
            carried,
        )
        is_newtons = not can_go_on or path.verdict is not None or curvature.is_small()
        outcome = _counted(solve, path, end, curvature, size) if is_newtons else None
    except Breakdown:
        if not can_go_on:
            raise
        return None, None
    return outcome, curvature.landings[0].contraction if path.norms.iteration == 0 else None


def linear_rate(solve: Solve) -> float:
    """The contraction that damping and an iterative linear solver leave to Newton near a root."""
    callbacks = solve.problem.callbacks
    inexactness = 0.0 if callbacks.is_direct else callbacks.ksp.getTolerances()[0]
    return abs(1 - solve.request.damping) + tuning.KRYLOV_OVERSHOOT * inexactness


def _counted(
    solve: Solve, path: NewtonPath, end: Ending, curvature: Curvature, size: float
) -> Outcome | None:
    request, root, start = solve.request, end.point, path.norms._replace(solution=size)

    def test(norms: Norms) -> Reason | None:
        """The script's test on a predicted iterate of Newton's, with vectors of the right size."""
        if request.test is None:
            return request.by_tolerances(norms)
        vectors = path.point.newton_residual, root.x - path.point.newton_x
        residual, step = (
            vector * (norm / (solve.problem.ranks.norm(vector) or 1.0))
            for vector, norm in zip(vectors, (norms.residual, norms.step), strict=True)
        )
        return request.test(Status(norms, root.x, residual, step))

    floors = np.array([end.noise, end.step])
    count, verdict = solve.memory.count.predict(
        request, test, start, curvature, linear_rate(solve), floors
    )
    is_met = verdict is not None and verdict.converged
    count = count if is_met and path.verdict is None else request.max_it
    if not (reason := end.reason or (verdict if is_met else None)):
        return (
            None if solve.memory.selector.has_jacobian else Outcome(Reason.STAGNATED, root, count)
        )
    if request.test is not None:  # its last call is at the answer, as under Newton
        norms = start._replace(iteration=count, residual=end.norm, step=end.step)
        request.test(Status(norms, root.x, root.residual, 0 * root.x))
    return Outcome(reason, root, count)
