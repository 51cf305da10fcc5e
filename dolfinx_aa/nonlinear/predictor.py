"""A first guess from the increments of earlier steps.

Two families of guess are kept: polynomial extrapolation, and the mix of earlier increments whose
changes of F best cancel the present F. After each solve all are scored against the increment
that was found, in the small coordinates of a basis, and the winner makes the next guess.
"""

from math import comb

import numpy as np

from dolfinx_aa import tuning
from dolfinx_aa.linalg.basis import Basis
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Iterate, Problem


class Predictor:
    """Guesses the next increment.

    Args:
        layout: Of the unknowns.
        order: Earlier steps to extrapolate from; None adapts.

    Attributes:
        order_used: Earlier steps in the last guess; 0 if there was none or it was dropped.
    """

    def __init__(self, layout: Layout, order: int | None) -> None:
        self._layout, self._adapts = layout, order is None
        self._limit = tuning.PREDICTOR_ORDER if order is None else order
        self._increment_basis = Basis(self._limit + tuning.PREDICTOR_SPARE, layout.ranks.sum)
        self._change_basis = Basis(self._limit + tuning.PREDICTOR_SPARE, layout.ranks.sum)
        self._increments: list[np.ndarray] = []  # newest first
        self._changes: list[np.ndarray] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._candidates: dict[tuple[str, int], np.ndarray] = {}
        self._choice: tuple[str, int] | None = ("polynomial", 1)
        self.order_used, self._is_learning = 0, False

    def guess(self, problem: Problem, start: Iterate, is_wanted: bool) -> Iterate:
        """A better iterate than ``start``, or ``start`` itself. Unless wanted, it only learns."""
        self.order_used, self._candidates, self._is_learning = 0, {}, True
        if self._last is None or not self._increments:
            return start
        gaps = [start.newton_x - earlier for earlier in self._last]
        for gap in gaps:
            gap[problem.constrained] = 0
        distances = np.linalg.norm(self._layout.norms(*gaps), axis=1)
        not_repeated, not_continued = distances > tuning.SAME_STATE * distances.max()
        if not_repeated and not_continued:  # the user set this guess, or restarted
            self._forget()
            return start
        if not_continued:  # a step done again, perhaps with another Δt: it replaces the last
            increment = self._increment_basis.combine(self._increments.pop(0))
            del self._changes[:1]
            return self._try(problem, start, increment, 1) if is_wanted else start

        self._candidates = self._list_candidates(start.residual)
        if self._choice is None or not is_wanted:
            return start
        family, order = self._choice if self._adapts else ("polynomial", self._limit)
        coordinates = self._candidates.get((family, min(order, len(self._increments))))
        if coordinates is None:
            coordinates, order = self._candidates["polynomial", 1], 1
        increment = self._increment_basis.combine(coordinates)
        return self._try(problem, start, increment, min(order, len(self._increments)))

    def skip(self) -> None:
        """Neither guess nor learn in this solve."""
        self.order_used, self._is_learning, self._last = 0, False, None
        if self._increments:
            self._forget()

    def record(self, start: Iterate, end: Iterate) -> None:
        """Learn from a converged solve."""
        if self._limit == 0 or not self._is_learning:
            return
        self._last = start.newton_x, end.x
        increment = self._increment_basis.add(end.x - start.x)
        if self._candidates:
            self._score(increment)
        self._increments = self._increment_basis.shrink_to(
            [increment, *self._increments][: self._limit]
        )
        if self._adapts:
            change = self._change_basis.add(start.residual - end.residual)
            self._changes = self._change_basis.shrink_to([change, *self._changes][: self._limit])

    def _forget(self) -> None:
        self._increments, self._changes, self._choice = [], [], ("polynomial", 1)
        self._increment_basis.clear()
        self._change_basis.clear()

    def _list_candidates(self, residual: np.ndarray) -> dict[tuple[str, int], np.ndarray]:
        increments = self._increment_basis.table(self._increments)
        candidates = {}
        for order in range(1, len(self._increments) + 1):
            weights = [(-1) ** j * comb(order, j + 1) for j in range(order)]
            candidates["polynomial", order] = increments[:, :order] @ np.array(weights, float)
        if self._changes:
            target = self._layout.ranks.sum(self._change_basis.local_products(residual))[:-1]
            table = np.column_stack([self._change_basis.table(self._changes), target])
            triangle = np.linalg.qr(table, mode="r")
            sizes = np.abs(triangle.diagonal()[: len(self._changes)])
            rank = int(np.cumprod(sizes > 100 * self._layout.eps * sizes.max(initial=0)).sum())
            # Column k holds the least-squares weights that use only the newest k + 1 steps.
            fits = np.cumsum(np.linalg.inv(triangle[:rank, :rank]) * triangle[:rank, -1], axis=1)
            for order in range(1, rank + 1):
                candidates["fit", order] = increments[:, :rank] @ fits[:, order - 1]
        return candidates

    def _try(self, problem: Problem, start: Iterate, increment: np.ndarray, order: int) -> Iterate:
        increment[problem.constrained] = 0
        trial = problem.evaluate(start.x + increment)
        norms = problem.layout.norms(
            start.residual, trial.residual, start.residual - trial.residual
        )
        # An equation with no time derivative holds at the start, so any guess would look worse.
        judged = norms[0] >= tuning.ALREADY_HOLDS * norms[0].max()
        before, after, spread = (norms[:, judged] ** 2).sum(axis=1)
        if not np.isfinite(norms).all():
            return start
        # F is nearly linear along the increment, which gives the length that suits a new Δt.
        overlap = (before + spread - after) / 2
        length = overlap / spread
        promising = before - length * overlap < tuning.RESCALE_GAIN * min(after, before)
        if (
            promising
            and abs(length - 1) > tuning.STEP_SIZE_CHANGE
            and 0 < length < tuning.LONGEST_RESCALE
        ):
            rescaled = problem.evaluate(start.x + float(length) * increment)
            if (squared := (problem.layout.norms(rescaled.residual)[0, judged] ** 2).sum()) < after:
                trial, after = rescaled, squared
        if not after < before:
            return start
        self.order_used = order
        return trial

    def _score(self, increment: np.ndarray) -> None:
        table = self._increment_basis.table(list(self._candidates.values()))
        errors = np.nan_to_num(np.linalg.norm(table - increment[:, None], axis=0), nan=np.inf)
        names, best = list(self._candidates), int(errors.argmin())

        squares = np.linalg.norm(table, axis=0) ** 2
        lengths = np.nan_to_num((table.conj().T @ increment).real / squares)
        scaled = np.nan_to_num(
            np.linalg.norm(table * lengths - increment[:, None], axis=0), nan=np.inf
        )
        trusted = names.index(self._choice) if self._choice in names else best
        settled = len(self._increments) > 2 and errors[trusted] > 10 * scaled[trusted]
        if settled and lengths[trusted] > 0 and abs(lengths[trusted] - 1) > tuning.STEP_SIZE_CHANGE:
            # Restate the past in the new step size, and build the order up again.
            self._increments = [float(lengths[trusted]) * past for past in self._increments[:1]]
            self._changes, self._choice = [], ("polynomial", 2)
            return
        family, order = names[best]
        grow = order == len(self._increments)
        self._choice = (
            (family, order + grow)
            if scaled[best] < tuning.USEFUL_GUESS * np.linalg.norm(increment)
            else None
        )
