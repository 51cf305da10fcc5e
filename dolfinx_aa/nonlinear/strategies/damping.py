"""Newton's steps under error-oriented damping, after Deuflhard's NLEQ-ERR."""

from dolfinx_aa.nonlinear.rescue.path import Path
from dolfinx_aa.nonlinear.strategies.rescue import Progress, Rescue
from dolfinx_aa.trace import Phase


class Damping(Rescue):
    """Judges a step by the next correction, not by ‖F‖. It can reach a root that is unstable."""

    phase = Phase.DAMPING

    def budget(self) -> int:
        return self.tuning.rescue.budgets.damping

    def follow(self, path: Path) -> Progress:
        point = path.first
        while True:
            length, point, contraction = path.damped(point, path.fresh_step(point))
            if length < self.tuning.rescue.shortest:
                return
            yield point, length == 1 and self._is_near(contraction)
