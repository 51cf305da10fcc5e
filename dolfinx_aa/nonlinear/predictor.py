"""A first guess from the increments of earlier steps.

Two families of guess are kept: polynomial extrapolation, and the mix of earlier increments whose
changes of F best cancel the present F. After each solve all are scored against the increment
that was found, in the small coordinates of a basis, and the winner makes the next guess.
"""

from functools import cache
from math import comb

import numpy as np

from dolfinx_aa.linalg.basis import Basis, column_norms, triangle_of
from dolfinx_aa.nonlinear.checks.error_estimate import length
from dolfinx_aa.problem.constraints import Iterate
from dolfinx_aa.problem.layout import Layout
from dolfinx_aa.problem.problem import Problem
from dolfinx_aa.tuning import Tuning

_SPARE = 4  # directions in a basis, which spread the cost of shrinking it


class Predictor:
    """Guesses the next increment.

    Args:
        layout: Of the unknowns.
        tuning: The thresholds.
        order: Earlier steps to extrapolate from; None adapts.

    Attributes:
        order_used: Earlier steps in the last guess; 0 if there was none or it was dropped.
    """

    def __init__(self, layout: Layout, tuning: Tuning, order: int | None) -> None:
        self._layout = layout
        self._tuning = tuning.prediction
        self._adapts = order is None
        self._limit = tuning.prediction.order if order is None else order
        self._increment_basis = Basis(self._limit + _SPARE, layout.ranks.sum)
        self._change_basis = Basis(self._limit + _SPARE, layout.ranks.sum)
        self._increments: list[np.ndarray] = []  # newest first
        self._changes: list[np.ndarray] = []
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._names: list[tuple[str, int]] = []  # of this solve's candidates: family and order
        self._candidates = np.zeros((0, 0))  # their coordinates, as columns
        self._choice: tuple[str, int] | None = ("polynomial", 1)
        self._is_learning = False
        self.order_used = 0

    def guess(self, problem: Problem, start: Iterate, is_wanted: bool) -> Iterate:
        """A better iterate than ``start``, or ``start`` itself. Unless wanted, it only learns."""
        self.order_used = 0
        self._names = []
        self._is_learning = True
        if self._last is None or not self._increments:
            return start
        gaps = [problem.constraints.fill(start.newton_x - earlier) for earlier in self._last]
        distances = [*map(length, self._layout.norms(*gaps))]
        not_repeated, not_continued = (d > self._tuning.same * max(distances) for d in distances)
        if not_repeated and not_continued:  # the user set this guess, or restarted
            self._forget()
            return start
        if not_continued:  # a step done again, perhaps with another Δt: it replaces the last
            increment = self._increment_basis.combine(self._increments.pop(0))
            del self._changes[:1]
            return self._try(problem, start, increment, 1) if is_wanted else start

        self._list_candidates(start.residual)
        if self._choice is None or not is_wanted:
            return start
        family, order = self._choice if self._adapts else ("polynomial", self._limit)
        name = family, min(order, len(self._increments))
        column = self._names.index(name) if name in self._names else 0
        increment = self._increment_basis.combine(self._candidates[:, column])
        return self._try(problem, start, increment, self._names[column][1])

    def skip(self) -> None:
        """Neither guess nor learn in this solve."""
        self.order_used = 0
        self._is_learning = False
        self._last = None
        if self._increments:
            self._forget()

    def record(self, start: Iterate, end: Iterate) -> None:
        """Learn from a converged solve."""
        if self._limit == 0 or not self._is_learning:
            return
        self._last = start.newton_x, end.x
        increment = self._increment_basis.add(end.x - start.x)
        if self._names:
            self._score(increment)
        self._increments = self._increment_basis.shrink_to(
            [increment, *self._increments][: self._limit]
        )
        if self._adapts:
            change = self._change_basis.add(start.residual - end.residual)
            self._changes = self._change_basis.shrink_to([change, *self._changes][: self._limit])

    def _forget(self) -> None:
        self._increments = []
        self._changes = []
        self._choice = "polynomial", 1
        self._increment_basis.clear()
        self._change_basis.clear()

    def _list_candidates(self, residual: np.ndarray) -> None:
        count = len(self._increments)
        weights = _extrapolations(count)
        self._names = [("polynomial", order + 1) for order in range(count)]
        if self._changes:
            fits = self._fits(residual)
            weights = np.hstack([weights, np.eye(count, len(fits)) @ fits])
            self._names += [("fit", order + 1) for order in range(len(fits))]
        self._candidates = self._increment_basis.table(self._increments) @ weights

    def _fits(self, residual: np.ndarray) -> np.ndarray:
        """Column k holds the least-squares weights that use only the newest k + 1 steps."""
        target = self._layout.ranks.sum(self._change_basis.local_products(residual))[:-1]
        triangle = triangle_of(self._change_basis.table([*self._changes, target]))
        sizes = np.abs(triangle.diagonal()[: len(self._changes)]).tolist()
        noise = 100 * self._layout.eps * max(sizes, default=0)
        rank = next((k for k, size in enumerate(sizes) if not size > noise), len(sizes))
        return (np.linalg.inv(triangle[:rank, :rank]) * triangle[:rank, -1]).cumsum(axis=1)

    def _try(self, problem: Problem, start: Iterate, increment: np.ndarray, order: int) -> Iterate:
        problem.constraints.fill(increment)
        trial = problem.evaluate(start.x + increment)
        norms = problem.layout.norms(
            start.residual, trial.residual, start.residual - trial.residual
        )
        # An equation with no time derivative holds at the start, so any guess would look worse.
        judged = norms[0] >= problem.tuning.accuracy.hidden * norms[0].max()
        before, after, spread = (norms[:, judged] ** 2).sum(axis=1)
        if not np.isfinite(norms).all():
            return start
        # F is nearly linear along the increment, which gives the length that suits a new Δt.
        overlap = (before + spread - after) / 2
        factor = overlap / spread
        is_promising = self._tuning.rescale * (before - factor * overlap) < min(after, before)
        if is_promising and self._is_new_length(factor) and factor < self._tuning.rescale:
            rescaled = problem.evaluate(start.x + float(factor) * increment)
            if (squared := (problem.layout.norms(rescaled.residual)[0, judged] ** 2).sum()) < after:
                trial, after = rescaled, squared
        if not after < before:
            return start
        self.order_used = order
        return trial

    def _score(self, increment: np.ndarray) -> None:
        table = np.zeros((len(increment), len(self._names)), increment.dtype)
        table[: len(self._candidates)] = self._candidates
        lengths = (increment.conj() @ table).real / column_norms(table) ** 2
        lengths[np.isnan(lengths)] = 0.0
        errors, scaled = (
            np.fmin(column_norms(guesses - increment[:, None]), np.inf)  # NaN never wins
            for guesses in (table, table * lengths)
        )
        names, best = self._names, int(errors.argmin())
        trusted = names.index(self._choice) if self._choice in names else best
        settled = len(self._increments) > 2 and errors[trusted] > 10 * scaled[trusted]
        if settled and self._is_new_length(lengths[trusted]):
            # Restate the past in the new step size, and build the order up again.
            self._increments = [float(lengths[trusted]) * past for past in self._increments[:1]]
            self._changes = []
            self._choice = "polynomial", 2
            return
        family, order = names[best]
        if order == len(self._increments):  # the next step may do better with one more
            order += 1
        is_useful = scaled[best] < self._tuning.useful * length(abs(increment))
        self._choice = (family, order) if is_useful else None

    def _is_new_length(self, factor: float) -> bool:
        """Whether a guess that should have been this many times as long signals a new Δt."""
        return factor > 0 and abs(factor - 1) > self._tuning.same


@cache
def _extrapolations(count: int) -> np.ndarray:
    """Column k holds the weights of the polynomial through the newest k + 1 steps."""
    steps = range(count)
    return np.array([[(-1) ** j * comb(k + 1, j + 1) for k in steps] for j in steps], float)
