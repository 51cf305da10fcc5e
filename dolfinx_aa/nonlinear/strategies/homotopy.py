"""Brings in the load and the Dirichlet data by parts."""

import math

from dolfinx_aa.linear.base import Breakdown
from dolfinx_aa.nonlinear.rescue.path import Path, Point, Step
from dolfinx_aa.nonlinear.strategies.rescue import Progress, Rescue
from dolfinx_aa.trace import Phase


class Homotopy(Rescue):
    """Follows the roots of F(u) - s·F(u₀), as the share s falls from one to zero.

    Each part starts along the secant of the last. It cannot pass a fold.
    """

    phase = Phase.HOMOTOPY

    def budget(self) -> int:
        return self.tuning.rescue.budgets.homotopy

    def follow(self, path: Path) -> Progress:
        point, share, part = path.first, 1.0, 0.5
        secant = path.fresh_step(point).x
        while share and part > self.tuning.rescue.shortest * max(10 * (1 - share), 0.1):
            part = min(part, share)
            guess = path.at(point.x + part * secant, (share - part) * path.first.miss)
            try:
                found, jacobians = self._correct(path, point, guess, share - part)
            except Breakdown:
                part /= 4
                continue
            secant = (found.x - point.x) / part
            point, share = found, share - part
            yield point, not share
            part *= 2 if jacobians <= 2 else 1.4 if jacobians <= 5 else 1

    def _correct(self, path: Path, before: Point, point: Point, share: float) -> tuple[Point, int]:
        """Full steps of Newton's, back to the path. Return where they end, and their Jacobians.

        Raises:
            Breakdown: They do not get there.
        """
        tuning, load = self.tuning.rescue, share * path.first.residual
        moved = Step(point.x - before.x)
        weights = path.weights(before, moved)
        reach = path.size(moved.x, weights)
        near = tuning.on_path * reach
        goal = near * (tuning.near if share else tuning.shortest)
        for jacobians in range(1, tuning.corrections + 1):
            if not math.isfinite(self.problem.ranks.norm(point.residual)):
                break
            path.linearise(point)
            path.factor()
            step = path.solve(point.residual - load)
            # Only a fresh factor shows the error: an old one is stiff in the wrong directions.
            size = error = path.size(step.x, weights)
            if not error < tuning.astray * reach:
                break
            last = math.inf
            while size < tuning.reuse * last:
                point, last = path.along(point, step), size
                step = path.solve(point.residual - load)
                if (size := path.size(step.x, weights)) <= goal:
                    break
            if size <= goal and error < near:
                return point, jacobians
        raise Breakdown
