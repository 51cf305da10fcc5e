"""Anderson acceleration that follows the plain loop through an instability.

While a crack runs, the loop moves away from a fixed point that Anderson acceleration would return
to. Storvik et al. (arXiv 2008.11787) over-relax instead, from a rise of the residual until it
has fallen several times. Accelerated steps are also kept within a trust region.
"""

import math

import numpy as np

from dolfinx_aa.collective import Collective
from dolfinx_aa.linalg.anderson import Anderson

_FALLS = 4  # in a row, before the history is trusted again
# A step that strays from the plain loop's path can end in another crack. These bound that:
_RELAXATION = 1.6
_STEADY = 0.15  # the relative change between two plain steps up to which the next is relaxed
_SPIKE = 2.0  # the rise of the residual beyond which an accelerated step is undone
_WIDENING = 1.5  # of the trust region, after an accelerated step that has served
_OPPOSED = -0.3  # the cosine between two plain steps below which the loop oscillates
_RUNAWAY = 1e6  # growth of the residual that shows that the plain loop leads nowhere


class Guarded:
    """Makes the iterates of one loop.

    Args:
        ranks: Those that hold x.
        depth: Anderson's.
        damping: β in the plain update x + β(g(x) - x).
        alternation: Accelerate every this many iterations.
        guards: False leaves only Anderson acceleration.
    """

    def __init__(
        self,
        ranks: Collective,
        depth: int,
        damping: float = 1.0,
        alternation: int = 1,
        guards: bool = True,
    ) -> None:
        self._ranks, self._damping, self._guards = ranks, damping, guards and depth > 0
        self._anderson = Anderson(depth, ranks.sum, alternation)
        self.reset()

    def reset(self) -> None:
        """Start a new loop."""
        self._anderson.restart()
        self._last: np.ndarray | None = None  # the weighted residual
        self._plain_update = np.zeros(0)  # from the iterate of that residual
        self._last_square = self._first_square = math.inf
        self._relaxation: float | None = None  # of the last step, if it was a plain one
        self._falls_wanted = 0
        self._has_run_away = False
        self._leap = 0.0  # what acceleration last added to a plain step, over that step's length
        self._longest_leap = math.inf

    def advance(self, x: np.ndarray, image: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """The next iterate, as a new array. The weights of the entries must last until `reset`."""
        anderson, step = self._anderson, image - x
        weighted = step * weights
        last = weighted if self._last is None else self._last
        products = np.vdot(weighted, weighted), np.vdot(last, weighted)
        sums = self._ranks.sum(np.append(anderson.local_products(weighted), products))
        square, overlap = sums[-2:].real.tolist()
        is_steady = square + self._last_square - 2 * overlap < _STEADY**2 * square
        if self._last is None:
            self._first_square = square
        elif self._guards:
            self._watch(square, overlap)
            if self._relaxation is None and self._has_misled(square):
                anderson.restart()
                self._relaxation, self._falls_wanted = 1.0, 0
                return self._plain_update
        self._last, self._last_square = weighted, square
        self._plain_update = x + self._damping * step

        if not self._falls_wanted:
            following = anderson.advance(self._plain_update, sums[:-2])
            if not self._turns_back(weighted, (following - x) * weights):
                self._relaxation = None if anderson.columns else 1.0
                return self._trusted(following, weights) if self._guards else following
        anderson.restart()
        self._relaxation = _RELAXATION if self._relaxation is not None and is_steady else 1.0
        return x + self._damping * self._relaxation * step

    def _has_misled(self, square: float) -> bool:
        """Whether the last accelerated step must be undone. The trust region follows suit."""
        if self._has_run_away:
            self._longest_leap = math.inf
        elif not self._falls_wanted:
            self._longest_leap *= _WIDENING
        elif square > _SPIKE**2 * self._last_square:
            self._longest_leap = max(self._leap / _SPIKE, 1.0)  # enough to damp any oscillation
            return True
        return False

    def _trusted(self, following: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """An accelerated iterate, drawn back into the trust region."""
        leap = following - self._plain_update
        length = self._ranks.norm(leap * weights) / math.sqrt(self._last_square or 1.0)
        self._leap = min(length, self._longest_leap)
        if length <= self._longest_leap:
            return following
        return self._plain_update + self._leap / length * leap

    def _turns_back(self, residual: np.ndarray, move: np.ndarray) -> bool:
        """Whether a move leads against the plain step, and so to a point that the loop leaves."""
        return self._guards and not self._has_run_away and self._ranks.dot(residual, move).real < 0

    def _watch(self, square: float, overlap: float) -> None:
        """Judge the last step by the new residual's square, and its product with the last one."""
        before, share = self._last_square, 1 / (self._relaxation or 1.0)
        # What the step would have left without over-relaxation, which may be what made it rise.
        plain = (1 - share) ** 2 * before + 2 * share * (1 - share) * overlap + share**2 * square
        oscillates = self._relaxation and overlap < _OPPOSED * math.sqrt(square * before)
        self._has_run_away |= square > _RUNAWAY**2 * self._first_square
        if oscillates or self._has_run_away:  # only acceleration can mend either
            self._falls_wanted = 0
        elif plain > before:
            self._falls_wanted = _FALLS
        elif self._falls_wanted:
            self._falls_wanted -= 1
